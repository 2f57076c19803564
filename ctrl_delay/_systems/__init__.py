"""Delay systems as python-control objects."""
