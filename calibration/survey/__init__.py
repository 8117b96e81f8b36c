"""Tables of readings at uncertain positions, as `fuse` and `regress` read and write them."""
