"""Data in flight and at rest. Imports neither onboard, calibration nor numba."""
