import re

import pytest

import parnch
from parnch.storage.diagnostics import Row, read_rows, replace_rows

ROWS = [Row(i, i / 4, 0.25, 1234.5 / (i + 1), (-0.1, -1e-9, 1.0, 2.5), 10.25 * i) for i in range(4)]


@pytest.fixture
def path(tmp_path):
    replace_rows(tmp_path / "diagnostics.csv", ROWS)
    return tmp_path / "diagnostics.csv"


def test_a_torn_row_is_told_from_a_whole_one(path):
    text = path.read_text()
    for cut in range(len(text.splitlines()[-1]) + 2):
        path.write_text(text[: len(text) - cut])
        assert read_rows(path) == (ROWS if cut < 2 else ROWS[:-1])


SAVED = {
    "UTF-16": lambda text: text.encode("utf-16"),
    "a mark, and Windows' line ends": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "semicolons": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "quotes": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text).encode(),
    "capitals, and no last newline": lambda text: text.upper().strip().encode(),
    "a title": lambda text: f"Café; run 3\n,,,\n{text},,,,\n".encode("cp1252"),
    "spare columns": lambda text: text.replace("\n", ",,\n").encode(),
    "columns in another order": lambda text: re.sub(r"(?m)^(\w+),(.*)", r"\2,\1", text).encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_saving_it_again_changes_nothing(path, way):
    path.write_bytes(SAVED[way](path.read_text()))
    assert read_rows(path) == ROWS


def test_a_spoilt_row_is_named_and_not_dropped(path):
    path.write_text(path.read_text().replace("617.25", "617.25 J"))
    with pytest.raises(parnch.ParnchError, match=r'line 3: "617\.25 J" is not a number'):
        read_rows(path)
