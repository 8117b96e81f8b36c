"""A GPS receiver, on a port or through gpsd."""
