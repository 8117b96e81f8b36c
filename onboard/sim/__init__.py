"""A simulated room, robot, board and mirror."""
