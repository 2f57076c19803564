"""The team problem and its optimal controller."""
