"""Forgiving the way a name is written, and guessing what a wrong one meant."""

import difflib
from collections.abc import Iterable


def plain(name: str) -> str:
    """A name without regard to letter case, or to `-`, `_` and spaces between its words."""
    return name.strip().lower().replace("-", "_").replace(" ", "_")


def closest(name: str, choices: Iterable[str]) -> str | None:
    """The choice that a name is likely a misspelling or an abbreviation of, if any is."""
    names = list(choices)
    matches = difflib.get_close_matches(name, names, n=1, cutoff=0.65)
    matches += [choice for choice in names if len(name) > 2 and choice.startswith(name)]
    return matches[0] if matches else None


def suggest(name: str, choices: Iterable[str]) -> str:
    """The part of a message that offers the closest choice, or else all of them."""
    names = list(choices)
    match = closest(name, names)
    return f"Did you mean {match}?" if match else f"Choose from {', '.join(names)}"


def sentence(text: str) -> str:
    return text if text.endswith(("?", ".")) else text + "."
