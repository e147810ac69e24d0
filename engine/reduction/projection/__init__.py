"""Finite state projection: a question about a bounded time, answered on a part of the chain."""
