"""Masses, spins and viewing angle with harmonics or precession, by adaptive importance sampling."""
