"""Overlaps, the distance table, and the direct sum that judges them."""
