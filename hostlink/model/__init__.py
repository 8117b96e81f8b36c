"""Events, estimates, counters and errors: the types that every other folder uses."""
