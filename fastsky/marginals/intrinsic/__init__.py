"""Integrating over masses and spins by importance sampling. docs/reference/sampler.md has the method."""
