"""Turns a `Solution` into the `Wiring` of each agent, and into dense systems."""
