"""The sections of a case that hold physics: kernels, potentials, models and initial fields.

Nothing here knows of MPI or files.
"""
