"""Chains in which one clock with a general law runs at a time: the Markov regenerative method.

Such a process starts afresh whenever a clock is drawn, and in each state in which none runs (Choi,
Kulkarni and Trivedi). A *round* lasts from one such instant to the next, and within it the process
is a CTMC. The kernel K of a round is dense, and is applied by products with that CTMC's generator
(German, "Iterative analysis of Markov regenerative models").
"""
