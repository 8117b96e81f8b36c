"""The stored field samples, each channel's covariance model, and writing them to the map."""
