"""The likelihood of samples along a track, with the field integrated out. Self-calibration and `refine` share it."""
