"""Steps on values[state, node], and the one loop that takes them."""
