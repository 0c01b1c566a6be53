"""HEALPix, the multi-order mesh and the map with its distance layers."""
