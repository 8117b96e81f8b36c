"""Fits of a robot's unknown numbers: mirror, wheels, ceiling camera, field and visual map."""
