"""The chains: proposals, the C kernel and its NumPy twin, and from their weights to a map."""
