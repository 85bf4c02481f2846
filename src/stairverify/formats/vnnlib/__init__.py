"""Reading properties in VNN-LIB."""
