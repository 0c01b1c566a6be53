"""Integrating over masses and spins, and over calibration and the noise spectrum."""
