"""Noise spectra and calibration envelopes."""
