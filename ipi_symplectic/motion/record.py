"""What the motion remembers between steps, for RESTART and for the output properties."""

from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from ipi_symplectic.monitor.tally import Tally, described


@dataclass(frozen=True, eq=False)
class PhasePoint:
    """The state that a rejected block returns to, in atomic units.

    :param q: positions, (3n,).
    :param p: momenta, (3n,).
    :param h: lattice vectors in columns, (3, 3).
    :param piston: the barostat's momenta; empty at constant volume.
    :param potential: the energy of ``<forces>``.
    :param bias: the energy of ``<bias>``.
    """

    q: np.ndarray
    p: np.ndarray
    h: np.ndarray
    piston: np.ndarray
    potential: float
    bias: float


@dataclass
class Record(Tally):
    """The checks' tally, the last solve, and the state of the Metropolis tests."""

    evaluations: int = described(0, "The network's evaluations in the last step.")
    residual: float = described(0.0, "The last step's residual, to compare with the tolerance.")
    tests: int = described(0, "The Metropolis tests made.")
    accepted: int = described(0, "The Metropolis tests passed.")
    block_start: PhasePoint | None = None

    @property
    def acceptance(self) -> float:
        """The share of Metropolis tests that passed; 1 before the first."""
        return self.accepted / self.tests if self.tests else 1.0


#: The record's plain numbers, by name.
NUMBERS = {field.name: field for field in fields(Record) if field.metadata}
_AS_NAMED = ("residual", "failures", "fallbacks", "error", "error_limit", "audits", "novelty")
_OUTPUTS = {"iterations": "evaluations", "acceptance": "acceptance"} | {n: n for n in _AS_NAMED}


def property_table(record: Record) -> dict[str, dict[str, Any]]:
    """Return the ``symplectic_*`` entries of i-PI's ``property_dict``, which read this record."""
    return {
        f"symplectic_{name}": {
            "dimension": "undefined",
            "help": NUMBERS[key].metadata["help"] if key in NUMBERS else Record.acceptance.__doc__,
            "func": partial(getattr, record, key),
        }
        for name, key in _OUTPUTS.items()
    }
