"""Errors, limits, input checks and linear algebra that every layer uses."""
