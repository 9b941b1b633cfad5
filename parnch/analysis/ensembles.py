"""Which runs are samples of the same thing, and what tells the others apart."""

from collections.abc import Sequence

from parnch.case.tables import flattened, written_tables
from parnch.storage.results import Run

Ensemble = Sequence[Run]
_FIELD = ("", "field")  # This is no key of a case, but it tells views of different fields apart.
_SYMBOLS = {"epsilon": "ε", "delta": "δ", "kappa": "κ", "step": "τ", "points": "N", "chi": "χ"}


def ensembles(runs: Sequence[Run]) -> list[list[Run]]:
    """Runs that differ only in their seeds. The same seeds again are not another sample."""
    groups: dict[str, list[Run]] = {}
    seen: set[str] = set()
    for number, run in enumerate(runs):
        keys, seeds = _keys(run), _seeds(run)
        whole, common = repr(keys), repr({k: v for k, v in keys.items() if k not in seeds})
        groups.setdefault(str(number) if whole in seen else common, []).append(run)
        seen.add(whole)
    return list(groups.values())


def labels(groups: Sequence[Ensemble]) -> list[str]:
    """The keys in which ensembles differ; or, failing that, the names of their directories."""
    ignored = _seeds(groups[0][0]) if any(len(group) > 1 for group in groups) else set()
    cases = [{k: v for k, v in _keys(group[0]).items() if k not in ignored} for group in groups]
    differing = [
        key
        for key in dict.fromkeys(key for case in cases for key in case)
        if len({repr(case.get(key)) for case in cases if key in case or key[1] == "tolerance"}) > 1
    ]
    if (
        len(differing) > 1 and ("time", "kappa") in differing
    ):  # it follows the potential, by default
        differing.remove(("time", "kappa"))
    texts = [
        ", ".join(
            _label(key[1], case[key]) for key in differing if key in case and _says(key, case)
        )
        for case in cases
    ]
    if len(set(texts)) < len(groups) or not all(0 < len(text) <= 60 for text in texts):
        return [
            (
                group[0].path.resolve().parent
                if len(group) > 1 and len(groups) == 1
                else group[0].path.resolve()
            ).name
            + (f" ({group[0].field})" if group[0].field else "")
            for group in groups
        ]
    return texts


def _keys(run: Run) -> dict[tuple[str, str], object]:
    tables = written_tables(run.case)
    sections = tuple(name for name in tables if name not in ("output", "checkpoint", "parallel"))
    found: dict[tuple[str, str], object] = {_FIELD: run.field}
    for key, value in flattened(tables, sections).items():
        section, _, name = key.partition(".")
        if key != "time.end" and not (section == "fields" and name.endswith(".wells")):
            found[section, name] = value
    return found


def _seeds(run: Run) -> set[tuple[str, str]]:
    """The keys that only choose a sample: the seeds, and any parameter that is only a seed."""
    parameters, keys = run.case.parameters, _keys(run)
    seeds = {
        key: keys.pop(key)
        for key in list(keys)
        if key[0] != "parameters" and key[1].endswith("seed")
    }
    names = parameters.named_in(seeds) - parameters.named_in(keys)
    return {*seeds, ("initial", "seed"), *(("parameters", name) for name in names)}


def _says(key: tuple[str, str], case: dict[tuple[str, str], object]) -> bool:
    """A kernel's width names it well enough without its type."""
    return key != ("kernel", "type") or ("kernel", "delta") not in case


def _label(key: str, value: object) -> str:
    text = f"{value:.4g}" if isinstance(value, float) else str(value)
    return text if key in ("type", "field") else f"{_SYMBOLS.get(key, key)} = {text}"
