"""Gaussian process regression for a survey of any size, with its position errors and its hyperparameters learnt."""
