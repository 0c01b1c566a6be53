"""Self-contained web pages: one about a run, and the index of a folder of them."""
