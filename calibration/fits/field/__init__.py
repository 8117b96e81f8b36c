"""Each channel's length, sigma, noise and mean, by marginal likelihood."""
