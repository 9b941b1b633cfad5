"""The grid, its decomposition and the FFT engines. The only user of mpi4py-fft."""
