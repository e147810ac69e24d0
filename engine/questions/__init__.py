"""Which quantities each question needs, and how its answer is made from them."""
