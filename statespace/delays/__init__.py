"""The delays of a semi-Markov model, which are written as any expression for their transform."""
