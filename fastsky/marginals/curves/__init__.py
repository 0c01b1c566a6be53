"""Uncertain calibration and noise spectrum, as smooth random curves in frequency."""
