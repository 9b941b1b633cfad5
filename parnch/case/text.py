"""Reading TOML as editors really save it, and as it is typed after --set."""

import codecs
import json
import re
import tomllib
from contextlib import suppress
from pathlib import Path

from parnch.case.matrices import square_matrix
from parnch.case.repair import repaired_line, repaired_value
from parnch.case.sections import Table
from parnch.case.values import NO_UNITS
from parnch.errors import InputError

LARGEST_FILE = 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CHI = re.compile(
    r"^([ \t]*(?:potential\.)?chi[ \t]*=[ \t]*)"
    r"((?:\w+\.)?(?:array\()?\[(?:[^\[\]]|\[[^\[\]]*\])*\]\)?;?"  # It is in brackets,
    r"|(?:\s*[-+.\d][-+.\de \t]*$){2,})",  # or it is bare rows.
    re.MULTILINE | re.IGNORECASE,
)
_HINTS = (
    (r"^[^#]*\\", "Write a path with / or in 'single quotes'."),
    (r"=\s*-?\d+,\d", "Write decimals with a point, as in 0.5, and lists in [brackets]."),
    (r"=\s*[-\d.]+ ?%", "Write a share as a number, as in 0.05, and start a comment with #."),
    (r"=\s*[-+]?[\d.]+(e-?\d+)?\s*[^\W\d]", NO_UNITS + ". Write products with *."),
    (r"=[^\"'#]*\d\s+\d", "Write a number without spaces, and a list in [brackets]."),
    (r"=[^\"'#]*[a-df-zA-DF-Z*/^]", 'Put text and formulas in quotes, as in "4*pi".'),
    (r"^[^=\[#]+$", "Write each line as key = value, and start a comment with #."),
)


def read_toml(path: Path) -> Table:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    text = decode(data).rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{path} is not a text file. Give a TOML case; see `parnch cases`.")
    if len(data) > LARGEST_FILE:
        raise InputError(
            f"{path} is too large for a case, which may have {LARGEST_FILE >> 20} MiB. Keep data "
            "in a file of its own, and name that in initial.path."
        )
    text = re.sub("\r+\n?", "\n", text)
    # Text pasted from a web page is often indented with no-break spaces. Quoted text stays as is.
    text = re.sub("(\"[^\"\n]*\"|'[^'\n]*')|[\u00a0\u202f]", lambda match: match[1] or " ", text)
    text = _CHI.sub(_chi_as_toml, text)
    lines, mended = text.split("\n"), set()
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except (ValueError, RecursionError) as error:
            # Valid TOML keeps its meaning: only a line that is refused is ever mended.
            found = re.search(r"line (\d+)", str(error))
            number = min(int(found[1]) if found else len(lines), len(lines)) - 1
            if number in mended or len(lines[number]) > 10_000 or isinstance(error, RecursionError):
                raise InputError(
                    f"{path} is not valid TOML: {error}.{_locate(error, text)}"
                ) from None
            mended.add(number)
            lines[number] = repaired_line(lines[number])


def _chi_as_toml(match: re.Match[str]) -> str:
    """Valid TOML keeps its meaning, and the lines below keep their numbers."""
    with suppress(ValueError):
        tomllib.loads(match[0])
        return match[0]
    if matrix := square_matrix(match[2]):
        return match[1] + json.dumps(matrix, ensure_ascii=False) + "\n" * match[2].count("\n")
    return match[0]


def parse_setting(setting: str, flag: str = "--set") -> tuple[str, object]:
    """KEY=VALUE, where VALUE is TOML or else a bare string."""
    key, equals, value = (part.strip() for part in setting.partition("="))
    if not (key and equals and value):
        raise InputError(f"{flag} {setting} must be KEY=VALUE, as in {flag} time.end=100.")
    matrix = square_matrix(value) if key.lower() == "potential.chi" else None
    for text in (value, json.dumps(matrix) if matrix else repaired_value(value)):
        with suppress(ValueError, RecursionError):
            parsed = tomllib.loads(f"value = {text or ''}")["value"]
            # A bare word that looks like a number to MATLAB may still be meant as a name.
            return key, value if text != value and key.endswith(("path", "dataset")) and value[
                0
            ].isalnum() else parsed
    if value.startswith(("[", "{")):
        raise InputError(
            f"{flag} {setting} is not a valid TOML list or table. Quote it all for the shell, "
            f"as in {flag} 'domain.size=[\"2*pi\", 1]'."
        )
    return key, value


def decode(data: bytes) -> str:
    """Bytes that are not UTF-8 are harmless in comments; in a value they are refused later."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\x00" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    if encoding == "utf-8-sig":  # a no-break space in a Windows code page
        data = re.sub(rb"(?<![\x80-\xff])\xa0", b" ", data)
    return data.decode(encoding, errors="replace").lstrip("\ufeff")


def _locate(error: Exception, text: str) -> str:
    number = re.search(r"line (\d+)", str(error))
    lines = text.split("\n")
    if not number or int(number[1]) > len(lines):
        return ""
    line = lines[int(number[1]) - 1].strip()[:200]
    if re.search("twice|overwrite", str(error)):
        return f" The line is `{line}`. Give each key and section once."
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "")
    return f" The line is `{line}`. {hint}".rstrip()
