"""The one rule that turns atom labels, types and masses into elements.

Labels are written in many ways: ``Al``, ``AL``, ``Si1``, ``D``, ``O18``, ``OW``, ``HW1``, ``2``.
One that could mean two things is refused, and the message says how to settle it.
"""

import functools
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_names, chemical_symbols

from ipi_symplectic.errors import InputError

_NUMBERS = {symbol: number for number, symbol in enumerate(chemical_symbols) if number}
_NUMBERS |= {"D": 1, "T": 1}
#: Whole words: the elements' names, and the ions of CHARMM.
_WORDS = {name.upper(): number for number, name in enumerate(atomic_names) if number}
_WORDS |= {"ALUMINUM": 13, "SULPHUR": 16, "CESIUM": 55}
_IONS = {"LIT": 3, "SOD": 11, "CLA": 17, "POT": 19, "CAL": 20, "RUB": 37, "CES": 55, "BAR": 56}
#: Force fields name these atoms by the symbol and more letters: at most this many in all.
_LONGEST_NAME = {"H": 4, "C": 4, "N": 4, "O": 4, "S": 2, "P": 2}
#: Beyond this, ``OG``, ``SG`` or ``NH`` is no second reading of a force field's name.
_HEAVIEST = _NUMBERS["Cf"]
#: An isotope's mass differs from the element's weight by at most this share, or by 2.1 u.
_ISOTOPE_SPREAD = 0.1
#: Tables of atomic weights differ by up to this share (Ti, 47.90 and 47.867), and a united CH₂
#: differs from N by twice as much.
_WEIGHT_TOLERANCE = 8e-4
#: In u, by atomic number and mass number: the light isotopes, and those in i-PI's table. For any
#: other, the mass number is within about 0.1 % of the mass.
_ISOTOPES = {
    (1, 2): 2.014101778,
    (1, 3): 3.016049281,
    (2, 3): 3.016029,
    (3, 6): 6.015123,
    (3, 7): 7.016003,
    (5, 10): 10.012937,
    (5, 11): 11.009305,
    (6, 13): 13.003355,
    (6, 14): 14.003242,
    (8, 17): 16.999132,
    (8, 18): 17.999160,
    (17, 37): 36.965903,
    (35, 81): 80.916290,
}

_MOST_NAMED = 30
#: Carries ``run --elements`` into i-PI's process.
ELEMENTS_VARIABLE = "IPI_SYMPLECTIC_ELEMENTS"

Elements = Mapping[str, str] | None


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


def elements_of_run(text: str) -> dict[str, str]:
    """Read an input's ``<elements>``, together with those that ``run --elements`` was given."""
    return parse_elements(text) | parse_elements(os.environ.get(ELEMENTS_VARIABLE, ""))


def as_symbol(word: str) -> str:
    """Spell an element symbol as usual, where a format says that ``CA`` is one; keep the rest."""
    return word.capitalize() if word.capitalize() in _NUMBERS else word


def atomic_numbers(
    labels: Sequence[str] | np.ndarray,
    masses: Sequence[float] | np.ndarray | None = None,
    elements: Elements = None,
) -> np.ndarray:
    """Return the atomic number of each label, (n,).

    :param masses: (n,) in u. They settle what a label leaves open, as between C and Ca for ``CA``.
    :param elements: element symbols by label, from :func:`parse_elements`.
    :raises InputError: if a label fits no element, or several.
    """
    weights = [None] * len(labels) if masses is None else np.asarray(masses, float).tolist()
    atoms = [(str(label).strip(), mass) for label, mass in zip(labels, weights, strict=True)]
    known = {}
    faults: dict[str, InputError] = {}
    for label, mass in dict.fromkeys(atoms):
        try:
            known[label, mass] = _atomic_number(label, mass, elements or {})
        except InputError as error:
            faults.setdefault(label, error)
    if faults:
        first, *others = faults
        also = f"; likewise for {', '.join(others[:_MOST_NAMED])}" if others else ""
        raise InputError(f"{faults[first]}{also}{' and more' if len(others) > _MOST_NAMED else ''}")
    return np.array([known[atom] for atom in atoms], dtype=int)


def identify(
    atoms: Atoms, labels: Sequence[str], elements: Elements, masses: np.ndarray | None = None
) -> Atoms:
    """Give atoms the elements of their labels, and the file's masses or else their isotopes'."""
    if masses is not None and not (np.isfinite(masses) & (masses > 0)).all():
        raise InputError("a mass is not a number above zero; remove any virtual sites")
    weights = None if masses is None else tuple(masses.tolist())
    numbers, found = _identified(tuple(labels), weights, tuple((elements or {}).items()))
    atoms.numbers = numbers
    if found is not None:
        atoms.set_masses(found)
    return atoms


def labelled(
    labels: Sequence[str],
    positions: np.ndarray,
    elements: Elements,
    masses: np.ndarray | None = None,
    **more: Any,
) -> Atoms:
    """Make atoms at positions, (n, 3) in Å, and :func:`identify` them; ``more`` goes to ASE."""
    return identify(Atoms(positions=positions, **more), labels, elements, masses)


def fits(label: str, mass: float) -> bool:
    """Say whether a word names an element that has an isotope of this mass in u."""
    return any(_is_isotope(number, mass) for number in _readings(label, weighed=True))


@functools.lru_cache(maxsize=4)  # The frames of a trajectory have the same labels.
def _identified(
    labels: tuple[str, ...], masses: tuple[float, ...] | None, pairs: tuple[tuple[str, str], ...]
) -> tuple[np.ndarray, np.ndarray | None]:
    elements = dict(pairs)
    numbers = atomic_numbers(labels, masses, elements)
    if masses is not None:
        return numbers, np.array(masses)
    kinds = dict(zip(labels, numbers.tolist(), strict=True))
    isotopes = _isotopes([(elements.get(label, label), number) for label, number in kinds.items()])
    if not isotopes:
        return numbers, None
    usual = zip(labels, atomic_masses[numbers], strict=True)
    return numbers, np.array([isotopes.get(elements.get(name, name), mass) for name, mass in usual])


def _isotopes(kinds: list[tuple[str, int]]) -> dict[str, float]:
    """Return the masses of those labels of a file that name isotopes.

    ``C13`` is one, as in i-PI, unless the file's other labels show that it numbers its atoms.
    """
    heavy, spelled, numbered = {}, {}, False
    for label, number in kinds:
        if match := re.fullmatch(r"\d*([DT])\w*\W*", label.upper()) if number == 1 else None:
            heavy[label] = _ISOTOPES[1, 2 if match[1] == "D" else 3]
        elif label.upper() != chemical_symbols[number].upper():
            count = _mass_number(label, number)
            numbered |= count is None
            if count is not None:
                spelled[label] = _ISOTOPES.get((number, count), float(count))
    return heavy if numbered else heavy | spelled


def _mass_number(label: str, number: int) -> int | None:
    symbol = chemical_symbols[number]
    match = re.fullmatch(rf"(\d{{1,3}}){symbol}|{symbol}-?(\d{{1,3}})", label, re.IGNORECASE)
    if match is None or label.upper() in ("H1", "1H", "H3"):
        return None
    count = int(match[1] or match[2])
    return count if _is_isotope(number, count) else None


def _atomic_number(label: str, mass: float | None, elements: Mapping[str, str]) -> int:
    if label in elements:
        if elements[label] not in _NUMBERS:
            raise InputError(f"elements must give an element symbol, got {elements[label]!r}")
        return _NUMBERS[elements[label]]
    if re.fullmatch(r"(?i)(type[-_]?)?\d+", label):
        return _from_mass(label, mass)
    if label in _NUMBERS and not _weighs_as_its_initial(label, mass):
        return _NUMBERS[label]
    named = _readings(label, weighed=mass is not None)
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
    raise _refusal(f"the label {label!r} {problem}", label, fitting or named)


def _readings(label: str, weighed: bool) -> list[int]:
    """Return the elements that a label may name. More count if a mass will test them."""
    letters = re.split(r"[^A-Za-z]", label.lstrip("0123456789"))[0]
    word, first, pair = letters.upper(), letters[:1].upper(), letters[:2].capitalize()
    if word in _WORDS:
        return [_WORDS[word]]
    if weighed:
        found = {_NUMBERS[start] for start in (first, pair) if start in _NUMBERS}
        return sorted(found | ({_IONS[word]} if word in _IONS else set()))
    if len(letters) < 2:
        return [_NUMBERS[first]] if first in _NUMBERS else []
    if pair in _NUMBERS and letters[:2] == pair and not letters[2:3].islower():
        return [_NUMBERS[pair]]  # Its case tells: Si1, Ca2+, FeA.
    found = {_IONS[word]} if word in _IONS else set()
    organic = len(letters) <= _LONGEST_NAME.get(first, 0) and word != "SI"
    if organic and (len(letters) == 2 or letters.isupper()):
        found.add(_NUMBERS[first])
    if _NUMBERS.get(pair, _HEAVIEST + 1) <= _HEAVIEST and (len(letters) == 2 or first in "HCNO"):
        found.add(_NUMBERS[pair])
    return sorted(found) if organic or len(letters) == 2 or word in _IONS else []


def _weighs_as_its_initial(symbol: str, mass: float | None) -> bool:
    """Tell a force field's ``Ho`` of 1.008 u from holmium, which may be given any other mass."""
    initial = symbol[0] if len(symbol) == 2 and symbol[0] in _LONGEST_NAME else None
    return bool(mass and initial and abs(mass - atomic_masses[_NUMBERS[initial]]) < 0.002)


def _from_mass(label: str, mass: float | None) -> int:
    """Return the element of a numeric type, which only its mass can tell."""
    if mass is None:
        raise _refusal(f"the atom type {label} is a number, and names no element", label, [])
    weights = np.r_[atomic_masses[1 : _NUMBERS["Pu"] + 1], _ISOTOPES[1, 2]]
    close = np.abs(weights - mass) <= _WEIGHT_TOLERANCE * weights
    # A rounded weight counts too, but 1 is the mass in reduced units.
    rounded = (np.abs(weights - mass) <= (0.1 if mass == round(mass) else 0.05)) & (mass != 1)
    places = np.flatnonzero(rounded | close if mass == round(mass, 1) else close)
    numbers = [1 if k == len(weights) - 1 else int(k) + 1 for k in places]
    numbers = [number for number in numbers if number != _NUMBERS["Po"]]  # as heavy as bismuth
    if len(numbers) == 1:
        return numbers[0]
    fit = " and ".join(chemical_symbols[number] for number in numbers) or "no element"
    raise _refusal(
        f"the atom type {label} has a mass of {mass:g}, which fits {fit}", label, numbers
    )


def _refusal(problem: str, label: str, candidates: list[int]) -> InputError:
    example = chemical_symbols[(candidates or [6])[0]]
    return InputError(
        f"{problem}; give its element with --elements (<elements> in an i-PI input), as in "
        f"{label}:{example}"
    )


def _is_isotope(number: int, mass: float) -> bool:
    weight = float(atomic_masses[number])
    return abs(mass - weight) <= max(2.1, _ISOTOPE_SPREAD * weight)
