"""The board and the cameras, as sources of timestamped events."""
