"""A chain whose repeated pieces are stored once, and how it is generated.

A cut parts the variables into upper and lower ones. The states with one upper value are a block,
and their lower values are its set. The arcs of one event between two blocks are a link: a scale
times a matrix. Most blocks share their set, and most links their matrix, with many others.
"""
