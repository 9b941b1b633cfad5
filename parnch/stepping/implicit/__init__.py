"""The implicit scheme: backward differences of order 3, with variable steps. See docs/method.md.

`coefficients` has the formulas, `iteration` solves one step's equation with the vector code of
`updates`, `stepper` holds the states and what is reported of them, and `control` chooses the steps.
"""
