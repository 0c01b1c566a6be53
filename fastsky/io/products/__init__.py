"""The map, the summary and the samples."""
