"""Whether adaptive steps crawl. It is decided from counts and sums, and so to the same bits.

Steps that only their error limits move a field by about a tenth of tolerance^¼ of its variation, if
the scheme is of third order. Such a step of the implicit scheme costs about 15 explicit ones. So
steps that move every field 25 times less, and do not outgrow that, are held down by something else:
by a term that is too stiff for the scheme, or by the stabiliser that it needs.
"""

from parnch.stepping.control.clock import Clock, Span

STEPS = 200  # They are judged in sets of so many.
_UNHINDERED = 25
_CRAWL = 0.1 / _UNHINDERED
_OUTGROWN = 4  # Steps that grow by this factor within a set will soon be long enough.


def note_step(clock: Clock, span: Span, step: float, proposal: float, motion: float) -> None:
    """For a step that stood. Its `motion` is the largest change of a field over its variation.

    The `proposal` is what it would have been with no output or pulse in the way. A step that
    those or the user's limit have set counts as one that nothing holds down.
    """
    if clock.paced_steps in (0, STEPS):
        clock.paced_steps, clock.paced_motion, clock.paced_from = 0, 0.0, proposal
    is_free = step >= proposal / 2 and proposal < span.longest_step
    clock.paced_steps += 1
    clock.paced_motion += motion / (_CRAWL * span.tolerance**0.25) if is_free else _UNHINDERED


def crawls(clock: Clock, leeway: float = 1) -> bool:
    """Whether the last step ended a set that did, or that was at most `leeway` times as fast."""
    is_slow = clock.paced_steps == STEPS and clock.paced_motion < leeway * STEPS
    return is_slow and clock.proposal < _OUTGROWN * clock.paced_from
