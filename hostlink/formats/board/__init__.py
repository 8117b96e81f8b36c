"""The lines that a board prints, live or in a saved log."""
