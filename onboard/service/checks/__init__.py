"""What `fieldslap doctor` checks."""
