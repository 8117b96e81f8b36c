"""The map with no bounds, as overlapping tiles."""
