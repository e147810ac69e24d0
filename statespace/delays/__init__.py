"""The general delays of a semi-Markov chain: their transforms, moments and atoms."""
