"""The generator of a chain as all methods see it, and the storage forms behind that."""
