"""Passage times and transient measures by uniformization."""
