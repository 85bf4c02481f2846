"""Plain immutable data: activations, layers, networks, boxes and properties."""
