"""Mean values of open, closed and mixed product-form networks. Start at `solve.py`."""
