"""Serial FFTs of any length, many lines at once. Knows nothing of MPI, cases or equations."""
