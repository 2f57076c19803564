"""Delay systems as bare matrices: the representation, its algebra and its evaluation."""
