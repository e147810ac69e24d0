"""x exp(Q t), forwards or backwards: the problems, the driver, and a folder for each method.

A folder's `method.py` makes its `Offer`, which `planning/stepping.py` lists in a table.
"""
