"""Wheel sizes, command gains, lag and motion noise, from drives with a known path."""
