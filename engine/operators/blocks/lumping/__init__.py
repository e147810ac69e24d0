"""What lumping needs of a chain of blocks. Start reading at `matrix.py`."""
