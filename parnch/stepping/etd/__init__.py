"""Exponential time differencing. See docs/method.md.

`formulas` builds each scheme from two moves, which `stepper` makes with the vector code of
`updates`. With fixed steps, `lag` notices lost time, and `noisy` adds thermal noise. With a
tolerance, `trial` takes steps that can be taken back, `error` judges them, `controller` chooses
them, and `stabiliser` lets κ follow the field. `saved` is what a checkpoint holds beside the
arrays.
"""
