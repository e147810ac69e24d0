"""Timings of a queueing network by simulating its events, with the true service laws."""
