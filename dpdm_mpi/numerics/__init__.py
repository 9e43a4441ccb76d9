"""Numerical building blocks, one of each kind. Nothing here knows of MPI, data files or methods."""
