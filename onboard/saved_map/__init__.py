"""The portable map file, and loading one into an engine."""
