"""Saving the map and pose, and restoring them after a crash or a reboot."""
