"""The documented examples work. `console` and `python` blocks are run; `sh` blocks are parsed."""

import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pytest

import parnch
from parnch.case.sections import SECTIONS, keys_of
from parnch.cli.main import _parse
from parnch.cli.options import overrides
from support import ROOT, all_fields

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The tutorial's blocks depend on each other, so it has a test of its own.
REFERENCE = [page for page in PAGES if page.name != "tutorial.md"]
RELEASED = sorted((ROOT / "tests/fixtures/released-examples").glob("*.md"))
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(language):
    pages = [page for page in (PAGES if language == "sh" else REFERENCE) if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.mark.slow
@pages_with("console")
def test_commands_run(cli, page):
    for line in "".join(blocks(page, "console")).splitlines():
        command, _, target = line.removeprefix("$ parnch").partition(" > ")
        status, output, errors = cli(*shlex.split(command))
        assert status == 0, (line, errors)
        if target:
            Path(target).write_text(output)


@pages_with("sh")
def test_long_commands_are_valid(page):
    for line in "".join(blocks(page, "sh")).splitlines():
        words = shlex.split(line, comments=True)
        for word in words:
            if re.match(r"(scripts|jobs|benchmarks|validation|tests)/", word):
                assert (ROOT / word).exists()
        if match := re.search(r"(?:^|[ /])parnch(?: -n \d+)?( [^#>]*|$)", line):
            arguments = _parse(shlex.split(match[1]))
            if getattr(arguments, "case", None) not in (None, "mine.toml"):
                assert parnch.load_case(arguments.case, overrides(arguments))


@pytest.mark.parametrize(
    "page",
    [page for page in REFERENCE + RELEASED if blocks(page, "python")],
    ids=lambda page: page.name,
)
def test_python_runs(tmp_path, monkeypatch, page):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    exec(compile("".join(blocks(page, "python")), str(page), "exec"), names)
    assert len(names) > 2


@pages_with("toml")
def test_case_fragments_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("gibbs.csv").write_text("c,G\n-2,2\n-1,0\n0,0.3\n1,0\n2,2\n")
    np.save("rock.npy", np.arange(216).reshape(6, 6, 6))
    for block in blocks(page, "toml"):
        tables = parnch.load_case("quickstart").given | tomllib.loads(block)
        with parnch.Simulation(parnch.load_case(tables)) as simulation:
            simulation.advance(0.02)
            largest = np.nanmax if simulation.case.domain.mask else np.max  # A solid has no u.
            assert largest(abs(all_fields(simulation))) < 1


def test_every_key_and_public_name_is_documented():
    text = (ROOT / "docs/case-files.md").read_text()
    for section, kinds in SECTIONS.items():
        for kind in kinds:
            assert not hasattr(kind, "type") or f'`"{kind.type}"`' in text
            assert all(f"`{key}`" in text or f"`{section}.{key}`" in text for key in keys_of(kind))
    assert all(f"`{name}" in (ROOT / "docs/python.md").read_text() for name in parnch.__all__)


@each_page
def test_links_lead_somewhere(page):
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / link if link else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [each.lower().replace(".", "").replace(" ", "-") for each in headings]
