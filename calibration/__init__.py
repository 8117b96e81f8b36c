"""Offline fits and the papers' batch methods, run on a host."""
