"""Many one-factor problems, planned as arrays and solved side by side in vector lanes."""
