"""From a mirror frame to field channels."""
