"""Stepping in time. It knows no physics, and no key of a case.

Each scheme has a folder, `etd` or `bdf`, and is listed in `schemes`. `control` drives them all.
What they share is here: the equation as they see it, and the solution that they hold.
"""
