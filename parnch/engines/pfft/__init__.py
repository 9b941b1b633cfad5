"""The reference engine, on mpi4py-fft's own transforms and redistributions."""
