"""Flows: things that advance a vector by a time."""
