"""A smaller chain that gives the same answer, or loses a bounded part of it."""
