"""Driving a scheme through time, without knowing which one it is.

`fixed` counts steps of one length, and `variable` lands adaptive ones on the outputs and on the
jumps and pulses that `forcing` finds. Wherever a step may be rejected, `loop` does that.
"""
