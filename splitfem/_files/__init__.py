"""Job files, books and results."""
