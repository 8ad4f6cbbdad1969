"""Units, and the only place where they change.

Inside the package, lengths are in Å, energies in eV, masses in u and momenta in √(eV·u), as in
ASE. Times are in fs; multiply one by ``FS`` before it meets a momentum: Δq = h·FS·p/m.
"""

import math
import re

from ipi_symplectic.errors import InputError

#: One femtosecond in Å·√(u/eV). The values are those of ``ase.units``, which i-PI need not import.
FS = 0.09822694788464063
#: Boltzmann's constant in eV/K.
KB = 8.617330337217213e-05
#: Planck's constant over 2π, in eV·fs.
HBAR = 0.6582119514467407
#: One gigapascal in eV/Å³.
GPA = 0.006241509125883258
#: e²/4πε₀ in eV·Å.
COULOMB = 14.399645351950548

_FS_PER_UNIT = {"as": 1e-3, "fs": 1.0, "ps": 1e3, "ns": 1e6} | {
    prefix + ending: size
    for prefix, size in [("femto", 1.0), ("pico", 1e3), ("nano", 1e6)]
    for ending in ("second", "seconds")
}
_SECONDS_PER_UNIT = {
    name: size
    for size, names in [
        (1.0, "s sec secs second seconds"),
        (60.0, "m min mins minute minutes"),
        (3600.0, "h hr hrs hour hours"),
    ]
    for name in names.split()
}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]*)")


def parse_time(text: str) -> float:
    """Read a simulated time such as ``30fs``, ``30 fs`` or ``0.03ps``; return it in fs."""
    return _parse_quantity(text, _FS_PER_UNIT, "a time with its unit, such as 30fs or 0.03ps")


def parse_duration(text: str) -> float:
    """Read a wall-clock time such as ``90s``, ``5min`` or ``2 h``; return it in seconds."""
    return _parse_quantity(text, _SECONDS_PER_UNIT, "a duration such as 90s, 5min or 2h")


def parse_temperature(text: str) -> float:
    """Read a temperature such as ``300`` or ``300 K``; return it in K."""
    return _parse_quantity(text, {"": 1.0, "k": 1.0, "kelvin": 1.0}, "a temperature such as 300K")


def _parse_quantity(text: str, units: dict[str, float], expected: str) -> float:
    match = _QUANTITY.fullmatch(text.strip().lower())
    if match is None or match[2] not in units:
        advice = " (write decimals with a point)" if "," in text else ""
        raise InputError(f"must be {expected}, got {text!r}{advice}")
    # Rounding makes 0.03 ps exactly the 30 fs that a model or a data set records.
    value = float(f"{float(match[1]) * units[match[2]]:.12g}")
    if not 0 <= value < math.inf:
        raise InputError(f"must be finite and not negative, got {text!r}")
    return value
