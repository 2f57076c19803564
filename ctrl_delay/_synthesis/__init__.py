"""Solves a `Problem` on a `Network`, and hands on a `Solution`."""
