"""What both ends of the link share: messages, keys, addresses and map tiles."""
