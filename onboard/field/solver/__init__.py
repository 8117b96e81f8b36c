"""Sparse Cholesky factorisation in preallocated memory."""
