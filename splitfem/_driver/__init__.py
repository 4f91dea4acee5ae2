"""The driver, which composes flows into a solution."""
