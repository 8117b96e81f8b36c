"""The kinds of mirror camera."""
