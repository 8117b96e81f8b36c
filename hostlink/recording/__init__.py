"""Recordings: MCAP segments in numbered streams, as a robot's ring or a host's capture."""
