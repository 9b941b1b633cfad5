"""The mathematics of a case, for any number of fields. It knows nothing of schemes or transforms.

`problem` has the user's formulas as trees, and `rates` puts them together as equations.
`free_energy` sorts the terms of the energy. `wall_terms` has those of [walls], which lie on
`surfaces`. `faces` has the mobility in finite volumes, and `table_ends` finds where a formula
leaves a table.
"""
