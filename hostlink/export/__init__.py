"""`fieldslap export`: recordings and results in the formats of other tools."""
