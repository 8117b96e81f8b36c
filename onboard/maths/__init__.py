"""Mathematics that the robot and the offline tools share."""
