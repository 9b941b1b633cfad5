"""Kernels, potentials and initial fields. Nothing here knows of MPI or files."""
