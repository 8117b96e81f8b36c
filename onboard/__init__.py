"""What runs on the robot. Imports hostlink, never calibration."""
