"""The pose filters, their cloned poses and the motion model."""
