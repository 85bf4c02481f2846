"""A resumable run over many inputs, with its result files and its report."""
