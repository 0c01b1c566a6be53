"""Signal models: each is a basis for the precomputed likelihood."""
