"""From an equation in mathematics to passes over the modes and the points. It needs no MPI.

`splitting` takes out the linear part, in the components of `basis`, with the `damping` of a user's
operators and the `fluctuations` of a variable mobility. `exponential` and `implicit` use that for
the two kinds of scheme, the second with the help of `reactions` and `masked`. `transforms` finds
the transforms that the rest needs. `scheduling` sorts those into passes, and gives the `plan.Plan`
that a stepper carries out.
"""
