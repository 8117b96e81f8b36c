"""The limits of `fuse`."""

DEFAULT_COMBINATIONS = 4**10
MAX_COMBINATIONS = 4**14
MAX_CANDIDATES = 2000  # of one sample
MAX_SAMPLES = 500_000
MAX_FIELD_ROWS = 20_000_000
MAX_REACH = 8  # cells that one sample's candidates may span on the sparse map
