"""Glitches near the merger, fitted with wavelets beside the signal. See docs/reference/glitches.md."""
