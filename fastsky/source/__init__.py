"""What the source is, and whether a candidate is its counterpart."""
