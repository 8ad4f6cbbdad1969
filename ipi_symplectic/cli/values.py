"""Options whose values carry a unit or form a list, however they are typed."""

import argparse
import re
from collections.abc import Callable
from typing import Any

from ipi_symplectic import units
from ipi_symplectic.errors import InputError

#: The exit status of a command that did its work, and found that the model should not be used.
UNFIT = 3


def _words(parse: Callable[[str], Any]) -> dict[str, Any]:
    """Return ``add_argument`` keywords for a value that may be typed in several words."""

    class Joined(argparse.Action):
        def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
            try:
                setattr(namespace, self.dest, parse(" ".join(values)))
            except InputError as error:
                advice = "; put file names before the options" if len(values) > 1 else ""
                raise argparse.ArgumentError(self, f"{error}{advice}") from error

    return {"action": Joined, "nargs": "+"}


def _items(text: str) -> list[str]:
    """Split at commas, semicolons and the spaces that come before a number."""
    return [item for item in re.split(r"[,;]|\s+(?=[-+.\d])", text) if item.strip()]


def _temperatures(text: str) -> tuple[float, ...]:
    if re.search(r"\d,0\d\d", text):
        raise InputError(f"must be written without a thousands separator, got {text!r}")
    return tuple(units.parse_temperature(item) for item in _items(text))


def _factors(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(item) for item in _items(text))
    except ValueError as error:
        raise InputError(f"must be numbers such as 0.95,1,1.05, got {text!r}") from error


def _elements(text: str) -> dict[str, str]:
    from ipi_symplectic.io.labels import parse_elements

    return parse_elements(text)


def _masses(text: str) -> dict[str, float]:
    entries = re.findall(r"[^\s,;]+", re.sub(r"\s*[:=]\s*", ":", text))
    pairs = [re.fullmatch(r"([A-Za-z]{1,2}):(\d{1,4}(?:\.\d*)?)", entry) for entry in entries]
    if not all(pair and float(pair[2]) > 0 for pair in pairs):
        raise InputError(f"must pair elements with masses in u, as in H:2.014,O:18, got {text!r}")
    return {pair[1].capitalize(): float(pair[2]) for pair in pairs if pair}


def _cell(text: str) -> Any:
    import numpy as np

    from ipi_symplectic.io.ipi_comment import cell_from_parameters

    if text.lower() == "none":
        return np.zeros((3, 3))
    numbers = np.array(_factors(text))
    if len(numbers) not in (3, 6, 9) or not np.isfinite(numbers).all():
        raise InputError(f"must be three, six or nine numbers with decimal points, got {text!r}")
    return numbers.reshape(3, 3) if len(numbers) == 9 else cell_from_parameters(numbers)


ELEMENTS: dict[str, Any] = _words(_elements) | {
    "metavar": "LABEL:ELEMENT",
    "help": "the elements of atom labels or types that are ambiguous, as in CA:C or 1:O,2:H",
}
FORCE: dict[str, Any] = {
    "action": "store_true",
    "help": "replace files that this command did not make",
}
ALLOW_UNFIT: dict[str, Any] = {
    "action": "store_const",
    "const": True,
    "help": "accept a model that is NOT fit to run",
}
DEVICE: dict[str, Any] = {
    "help": "cpu, cuda, cuda:N, or auto for the faster at this size of work (default auto)",
}
BACKEND: dict[str, Any] = {
    "choices": ("auto", "native", "torch"),
    "help": "the code that runs a built-in model (default auto: native on a CPU, kernels on a GPU)",
}
#: What ``--calculator`` takes, for the end of its help.
SPEC = (
    "emt, lj, qtip4pf, sevennet, nep:FILE, a metatomic energy model, module:callable or "
    "'module:callable(key=value)'"
)
TIME: dict[str, Any] = _words(units.parse_time) | {"metavar": "TIME"}
DURATION: dict[str, Any] = _words(units.parse_duration) | {"metavar": "DURATION"}
TEMPERATURE: dict[str, Any] = _words(units.parse_temperature) | {"metavar": "KELVIN"}
TEMPERATURES: dict[str, Any] = _words(_temperatures) | {"metavar": "KELVIN"}
MASSES: dict[str, Any] = _words(_masses) | {"metavar": "ELEMENT:MASS"}
CELL: dict[str, Any] = _words(_cell) | {"metavar": "NUMBER"}
FACTORS: dict[str, Any] = _words(_factors) | {"metavar": "FACTOR"}


def count(text: str) -> int:
    """Read a whole number of at least 1."""
    if not text.strip().isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, got {text!r}")
    return int(text)


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return those of the named options that the user set, so that defaults live in one place."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}
