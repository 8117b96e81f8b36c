"""`fieldslap watch`: a live page, on loopback or behind a secret link."""
