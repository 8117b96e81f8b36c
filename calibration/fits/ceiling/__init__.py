"""The ceiling camera: its map from pixels to the floor, and following the robot in its pictures."""
