"""Readings and frames in; screened samples, and retractions of them, out."""
