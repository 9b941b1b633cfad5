"""The wall energy that gives a contact angle. It is imported only for a case that has one.

`line` has the energy of a field that varies along one axis, and finds its minima. `line_modes`
gives that the kernels' symbols, and `angles` takes the tension and a wall's layer from it.
"""
