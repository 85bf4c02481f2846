"""What to tighten, where to split, and how much to spend."""
