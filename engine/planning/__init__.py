"""Which chain and which method give a quantity, and what to try when they fall short."""
