"""Using a map: credible regions, pictures, exports and galaxies."""
