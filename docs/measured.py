"""Read the files in results/, and write their numbers as the manual does."""

import functools
import json
import math
from pathlib import Path

RESULTS = Path(__file__).parents[1] / "results"
DRIFT = "drift (meV/atom/ps)"
AUDITED = "audited error in Δp: mean (%)"
#: The manual's names for the materials, where those of the result files differ.
MATERIALS = {
    "Al": "aluminium",
    "BaTiO3": "BaTiO₃",
    "Li3PS4": "Li₃PS₄",
    "HEA": "alloy",
    "HEA-surface": "surface",
    "SiO2": "quartz",
    "CsPbBr3": "CsPbBr₃",
}


@functools.cache
def parts(name: str) -> dict[str, dict | list]:
    """Return what each part of a result file has measured."""
    stored = json.loads((RESULTS / f"{name}.json").read_text(encoding="utf-8"))
    if stored["version"] != 1:
        raise ValueError(f"results/{name}.json must have version 1, got {stored['version']}")
    return {part: kept["figures"] for part, kept in stored["parts"].items()}


def figures(name: str, part: str) -> dict | list:
    """Return what one part has measured."""
    return parts(name)[part]


def timed(part: str, measure: str, name: str = "speed") -> dict:
    """Return the row of a timing, which has a median and a range."""
    return {row["measure"]: row for row in figures(name, part)}[measure]


def number(value: float, decimals: int) -> str:
    """Return a value with a true minus sign, and none before a zero."""
    return f"{round(value, decimals):z,.{max(decimals, 0)}f}".replace("-", "−")


def _decimals(value: float, digits: int) -> int:
    return digits - 1 - math.floor(math.log10(abs(float(f"{value:.{digits}g}"))))


def rounded(value: float, digits: int = 2) -> str:
    """Return a value with this many digits."""
    return number(value, _decimals(value, digits))


def spread(row: dict, digits: int = 2) -> str:
    """Return a median with its range."""
    decimals = _decimals(row["value"], digits)
    return "{} ({}–{})".format(*(number(x, decimals) for x in (row["value"], *row["range"])))


def estimate(found: dict, digits: int = 1) -> str:
    """Return a value with its standard error, which gets this many digits."""
    decimals = _decimals(found["error"], digits)
    return f"{number(found['value'], decimals)} ± {number(found['error'], decimals)}"
