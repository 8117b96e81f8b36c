"""Portable map files on the robot: beginning on one, writing its own, and exchanging them with hosts."""
