"""Correcting the pose by matching recent samples to earlier ones nearby."""
