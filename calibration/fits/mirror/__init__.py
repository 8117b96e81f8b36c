"""The mirror's centre, radii and mask, from frames alone."""
