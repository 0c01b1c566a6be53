"""Binaries of any masses and spins: their prior, their waveforms, and their overlaps with the data."""
