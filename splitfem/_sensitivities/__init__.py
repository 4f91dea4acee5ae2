"""A model's numbers, and a price's derivatives by all of them from one transposed solve."""
