"""Algorithms on bare delay systems. They take clean arrays, and neither print nor plot."""
