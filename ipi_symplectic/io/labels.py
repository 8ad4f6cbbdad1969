"""Atom labels as people write them (``Al``, ``AL``, ``D``, ``OW``, ``HW1``), as elements."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from ase.data import atomic_masses, chemical_symbols

from ipi_symplectic.errors import InputError

_NUMBERS = {symbol: number for number, symbol in enumerate(chemical_symbols) if number}
_NUMBERS |= {"D": 1, "T": 1}
#: An isotope's mass differs from the element's weight by at most this share, or by 2.1 u.
_ISOTOPE_SPREAD = 0.1


def parse_elements(text: str) -> dict[str, str]:
    """Read ``OW:O, HW1:H``, with or without braces, into a map from label to element symbol."""
    plain = re.sub(r"\s*[:=]\s*", ":", re.sub(r"""[{}"]""", "", text))
    elements: dict[str, str] = {}
    for entry in re.findall(r"[^\s,;]+", plain):
        label, _, symbol = entry.partition(":")
        symbol = symbol.capitalize()
        if not label or symbol not in _NUMBERS:
            raise InputError(
                f"elements must pair labels with element symbols, as in OW:O, got {entry!r}"
            )
        if elements.setdefault(label, symbol) != symbol:
            raise InputError(f"elements gives the label {label} as {elements[label]} and {symbol}")
    return elements


def atomic_numbers(
    labels: Sequence[str] | np.ndarray,
    masses: Sequence[float] | np.ndarray | None = None,
    elements: Mapping[str, str] | None = None,
) -> np.ndarray:
    """Return the atomic number of each label, (n,).

    A label that is neither in ``elements`` nor an element symbol is read by its first one or two
    letters. The masses settle which, as between C and Ca for ``CA``.

    :param masses: (n,) in u.
    :param elements: element symbols by label, from :func:`parse_elements`.
    :raises InputError: if a label fits no element, or several.
    """
    weights = [None] * len(labels) if masses is None else [float(mass) for mass in masses]
    atoms = [(str(label).strip(), mass) for label, mass in zip(labels, weights, strict=True)]
    known = {atom: _atomic_number(*atom, elements or {}) for atom in dict.fromkeys(atoms)}
    return np.array([known[atom] for atom in atoms], dtype=int)


def _atomic_number(label: str, mass: float | None, elements: Mapping[str, str]) -> int:
    symbol = elements.get(label, label)
    if symbol in _NUMBERS:
        return _NUMBERS[symbol]
    letters = label.lstrip("0123456789").capitalize()
    named = sorted({_NUMBERS[start] for start in (letters[:1], letters[:2]) if start in _NUMBERS})
    fitting = [number for number in named if mass is None or _is_isotope(number, mass)]
    if len(fitting) == 1:
        return fitting[0]
    symbols = " or ".join(chemical_symbols[number] for number in fitting or named)
    if fitting:
        problem = f"could mean {symbols}"
    elif named:
        problem = f"reads as {symbols}, but its mass is {mass:g} u"
    else:
        problem = "names no element"
    example = chemical_symbols[(fitting or named or [6])[0]]
    raise InputError(
        f"the label {label!r} {problem}; give its element with the elements option, as in "
        f"{label}:{example}"
    )


def _is_isotope(number: int, mass: float) -> bool:
    weight = float(atomic_masses[number])
    return abs(mass - weight) <= max(2.1, _ISOTOPE_SPREAD * weight)
