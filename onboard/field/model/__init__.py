"""The lattice, the field's prior and its samples."""
