"""Passage times on a chain: what every numerical method shares, and the choice between them."""
