"""Smoothing whole tracks: `refine`, and the alignment of several robots."""
