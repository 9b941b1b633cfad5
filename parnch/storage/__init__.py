"""The files of a run directory. The only user of h5py."""
