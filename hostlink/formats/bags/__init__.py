"""ROS 1 and ROS 2 bags as runs. Only `detect` is light enough for the robot to import."""
