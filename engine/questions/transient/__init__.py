"""Measures over time: their means and variances, and the probability of every state."""
