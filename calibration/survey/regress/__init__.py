"""Gaussian process regression under uncertain positions (the GP paper)."""
