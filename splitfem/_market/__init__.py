"""Market data as numbers by time."""
