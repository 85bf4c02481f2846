"""Big-M and Cayley, as sparse arrays that any solver can read."""
