"""Mending a line of TOML that is written as in MATLAB, Fortran or a word processor.

Only what has one meaning is mended. Everything else comes back as it was.
"""

import json
import re

_NUMBER = re.compile(r"([-+]?)(?=\.?\d)(\d*)(\.\d*)?(?:[ed]([-+]?\d+))?", re.IGNORECASE)
_QUOTED = r""""(?:[^"\\]|\\.)*"|'[^']*'"""
_OPERATORS = tuple("+-*/^")
UNIT = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?\s*(?!pi\b|e\b)[a-zA-Zµμå°%][\w/^°*-]*", re.IGNORECASE)


def repaired_line(line: str) -> str:
    """The TOML that a line which is not valid was most likely meant as."""
    text = re.sub("[‘’‚]", "'", re.sub("[“”„«»]", '"', line)).strip()
    if text.startswith(("%", ";", "!", "//")):
        return ""
    text = _without_comment(text)
    key, equals, value = text.partition("=")
    if equals:
        mended = repaired_value(value, is_duration="every_wall" in key.lower())
        return line if mended is None else f"{_quoted_names(key)}= {mended}"
    if re.fullmatch(r"\[[\w.\s]+\]", text):
        return _quoted_names(text)
    items = [
        repaired_value(item) if item else ""
        for item in split_outside_brackets(text.rstrip("]"), ",")
    ]
    if None in items or not re.match(r"[-−+.\d]", text):  # a line within a list
        return line
    return ", ".join(map(str, items)) + "]" * text.endswith("]")


def repaired_value(text: str, *, is_duration: bool = False) -> str | None:
    """Likewise for the value of a key; None if there is no safe guess."""
    text = re.sub("[‘’]", "'", re.sub("[“”]", '"', text)).strip().rstrip("; ")
    if re.fullmatch(_QUOTED, text):
        return text
    if number := _NUMBER.fullmatch(text.replace("−", "-")):
        sign, whole, fraction, exponent = number.groups()
        if fraction is None and exponent is None:
            return None if re.match(r"0\d", whole) else sign + whole
        return f"{sign}{int(whole or 0)}{(fraction or '.').ljust(2, '0')}e{exponent or 0}"
    if text.lower() in ("true", "false"):
        return text.lower()
    if text[:1] + text[-1:] in ("[]", "{}"):
        return _repaired_list(text[1:-1]) if text[0] == "[" else _repaired_table(text[1:-1])
    outside = re.sub(r"\(.*\)", "", text)
    if not text or re.search(r"""["'\[\]{}\\=,;%]""", outside) or re.search(r"[\d.]\s+[\d.]", text):
        return None
    return (
        None if UNIT.fullmatch(text) and not is_duration else json.dumps(text, ensure_ascii=False)
    )


def split_outside_brackets(text: str, marks: str) -> list[str]:
    parts, depth = [""], 0
    for token in re.findall(f"{_QUOTED}|.", text):
        depth += (token in "([{") - (token in ")]}")
        if token in marks and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def _quoted_names(key: str) -> str:
    """TOML wants a name such as φ in quotes."""
    return re.sub(
        rf"{_QUOTED}|(\w+)", lambda m: f'"{m[1]}"' if m[1] and not m[1].isascii() else m[0], key
    )


def _without_comment(text: str) -> str:
    """A % starts a comment, unless it may be a remainder or a percentage."""
    for match in re.finditer(rf"{_QUOTED}|#|(?<=[\s;])%(?=.*[a-zA-Z]{{2}})|(?<=;)\s*%", text):
        if match[0].strip() in ("#", "%"):
            return text[: match.start()].strip()
    return text


def _repaired_list(text: str) -> str | None:
    items = [item for item in split_outside_brackets(text, ",;") if item]
    if len(items) == 1:
        words = [word for word in split_outside_brackets(items[0], " \t") if word]
        # In MATLAB [1 -1] is two numbers, and [1 - 1] is one.
        if not any(word.endswith(_OPERATORS) or word.startswith(_OPERATORS[2:]) for word in words):
            items = words
    mended = list(map(repaired_value, items))
    return None if None in mended else f"[{', '.join(map(str, mended))}]"


def _repaired_table(text: str) -> str | None:
    pairs = [item.partition("=") for item in split_outside_brackets(text, ",") if item]
    mended = [(key, repaired_value(value)) for key, _, value in pairs]
    if any(value is None for _, value in mended):
        return None
    return "{" + ", ".join(f"{key} = {value}" for key, value in mended) + "}"
