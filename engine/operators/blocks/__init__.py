"""The storage form in which repeated pieces are stored once."""
