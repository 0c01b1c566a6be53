"""The mesh, distance layers, credible regions and plots."""
