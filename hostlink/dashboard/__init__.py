"""`fieldslap watch`: a live page on loopback."""
