"""Masses, spins and viewing angle of a signal with harmonics or precession, by adaptive importance sampling."""
