"""What the motion remembers between steps. All of it goes into RESTART."""

from dataclasses import dataclass

import numpy as np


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
class Record:
    """The last solve, the running counts, and the start of an untested Metropolis block."""

    evaluations: int = 0
    residual: float = 0.0
    failures: int = 0
    tests: int = 0
    accepted: int = 0
    block_start: PhasePoint | None = None

    @property
    def acceptance(self) -> float:
        """The share of Metropolis tests that passed; 1 before the first."""
        return self.accepted / self.tests if self.tests else 1.0
