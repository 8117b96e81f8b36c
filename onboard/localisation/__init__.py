"""Where the robot is: motion model, fixes and matching against the field."""
