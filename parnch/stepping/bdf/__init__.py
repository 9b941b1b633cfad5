"""The implicit scheme: backward differences of order 3, with variable steps. See docs/method.md.

`coefficients` has the formulas. `iteration` solves one step's equation, by `visits` to the modes
that run the vector code of `updates`. `anderson` speeds it up, and so does `reactions` if there are
sources, while `conserved` keeps the sums that those leave alone. `error` and `minor_fields` judge
the result. `stepper` holds the states, `observation` gives the field that is reported of them, and
`controllers` chooses the steps. `saved` is what a checkpoint holds beside the arrays. Within a
mask, `pores` keeps the mean of each closed pore.
"""
