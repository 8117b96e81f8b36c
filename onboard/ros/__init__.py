"""The live ROS 2 node: a reader in front of the service's loop, and publishers behind it."""
