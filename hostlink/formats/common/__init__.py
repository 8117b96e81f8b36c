"""What several formats share: units, labels, settings and atomic writes."""
