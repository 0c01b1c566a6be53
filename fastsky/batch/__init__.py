"""Many triggers to a folder of maps, once or as they appear."""
