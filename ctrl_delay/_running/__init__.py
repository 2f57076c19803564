"""Runs the controllers: simulation, runners, Monte Carlo and export."""
