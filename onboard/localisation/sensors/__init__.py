"""The measurement model of each sensor."""
