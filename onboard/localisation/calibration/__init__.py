"""Self-calibration of the field sensors: lag, offsets, gain, drift, iron and position."""
