"""NMEA 0183, position fixes and places on the Earth."""
