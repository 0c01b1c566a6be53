"""Strain formats, and joining each detector's data across files."""
