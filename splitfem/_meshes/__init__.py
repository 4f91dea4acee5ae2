"""Tensor meshes, their grading, and mesh files."""
