"""Searching the map for the robot when it is lost, or far from where it believes."""
