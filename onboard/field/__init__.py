"""The map: lattice, GMRF prior, mixture update and its sparse store."""
