"""The verification methods."""
