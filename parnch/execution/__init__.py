"""Carrying out a plan on an engine. Nothing here knows of any scheme.

`passes` gives a plan its arrays, and binds its formulas to the loops in `stages`. `components` and
`mode_code` let a scheme do the last pass within its own update. `pore_work` takes the means of the
closed pores of a mask.
"""
