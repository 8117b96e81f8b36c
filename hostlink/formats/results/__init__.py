"""Result folders, and the guard on what a command may replace."""
