"""Questions about one input: its class, a tolerance, its radius and the range of its outputs."""
