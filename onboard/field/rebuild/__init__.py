"""Rebuilding a lattice after its samples have moved, and pruning its hypotheses."""
