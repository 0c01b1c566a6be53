"""Signal processing: frequency and time grids, the zoom transform, resampling and Chebyshev expansions."""
