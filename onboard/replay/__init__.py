"""`fieldslap replay`, and the sources of events that it shares with `refine`."""
