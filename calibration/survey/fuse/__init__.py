"""One map from many sensors at uncertain positions (the Sensors paper's Algorithms 1 and 2)."""
