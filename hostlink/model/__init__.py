"""Events, estimates, counters and errors: what every other folder speaks."""
