"""Masses and spins: their prior, their best fit, and importance sampling of them."""
