"""The papers' studies, rerun over many seeds."""
