"""Looking for inputs with a high margin."""
