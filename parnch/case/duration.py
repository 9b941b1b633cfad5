"""Lengths of wall-clock time."""

import re

_UNITS = re.compile(r"(?:(N)d)?(?:(N)h)?(?:(N)m(?:in)?)?(?:(N)s)?".replace("N", r"\d+(?:\.\d+)?"))
_SLURM = re.compile(r"(?:(\d+)-)?(\d+(?:\.\d+)?)(?::(\d+))?(?::(\d+))?")


def parse_duration(text: str) -> float:
    """Seconds in `90m`, `1h30m` and the like, or in any of SLURM's spellings of a time limit."""
    text = text.replace(" ", "").lower()
    if text in ("unlimited", "infinite"):
        return float("inf")
    parts: tuple[str | None, ...] = ()
    if match := _SLURM.fullmatch(text):
        days, a, b, c = match.groups()
        # Without days, SLURM reads one or two numbers as minutes and seconds.
        parts = (days, a, b, c) if days or c else (None, None, a, b)
    elif match := _UNITS.fullmatch(text):
        parts = match.groups()
    seconds = sum(
        float(n or 0) * unit for n, unit in zip(parts, (86400, 3600, 60, 1), strict=False)
    )
    if seconds <= 0:
        raise ValueError('is not a length of time. Write it as "90m", "1h30m" or "1-12:00:00"')
    return seconds


def format_duration(seconds: float) -> str:
    if seconds < 59.95:
        return f"{seconds:.1f}s"
    if seconds > 100 * 3600:
        return f"{seconds / 86400:.3g} days"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}m{rest:02}s" if minutes < 60 else f"{minutes // 60}h{minutes % 60:02}m"
