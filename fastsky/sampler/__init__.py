"""The chains: proposals, diagnostics, the C kernel and its NumPy twin."""
