"""Plots of delay systems."""
