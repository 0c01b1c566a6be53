"""From raw strain to a clean frequency series: segments, spectra and glitches."""
