"""Reading inputs and labels."""
