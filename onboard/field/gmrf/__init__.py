"""The exact m = 1 update of one lattice."""
