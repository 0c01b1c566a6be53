"""LAL's waveforms, and when a template passes through each frequency."""
