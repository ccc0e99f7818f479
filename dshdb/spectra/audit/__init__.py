"""Finding the mistakes in a library."""
