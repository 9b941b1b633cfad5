"""Every number that follows from a case: wells, bounds, the scheme, the basis, κ and the scales.

`blocks` gives each field its method, from `scalar` or from `joint`. `choice` picks the scheme, and
`normal_form` writes the equations as that scheme takes them. `wetting` turns contact angles into
energies, and `zeros` and `finite_volumes` give a mobility its bounds and its faces. `masks` adds
what a mask and its reservoirs need, and `flow` checks a flow. Nothing here needs MPI, or arrays
over the grid.
"""
