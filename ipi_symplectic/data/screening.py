"""Whether a run from elsewhere is fit to learn from: even steps, right masses, no thermostat."""

import numpy as np
from ase.data import chemical_symbols

from ipi_symplectic.errors import InputError
from ipi_symplectic.mechanics.thermal import kinetic_energy
from ipi_symplectic.units import FS

NVE_ADVICE = "a model must learn from constant-energy (NVE) dynamics with a small step"
#: Under a good integrator, the total energy varies by a few per cent of what the kinetic one does.
_LARGEST_ENERGY_SPREAD = 0.15
#: Masses count as wrong beyond this share, which is far more than tables of weights differ by.
_MASS_ERROR = 0.03
#: Other masses must explain all but this share of the variance of the total momentum.
_UNEXPLAINED = 1e-2


class Screen:
    """Takes the frames one at a time, and keeps only a few numbers of each.

    :param numbers: (n,).
    :param masses: (n,) in u.
    :param interval: between frames, in fs.
    :ivar kinetic: the energy of each frame in eV.
    """

    def __init__(self, numbers: np.ndarray, masses: np.ndarray, interval: float) -> None:
        self._masses, self._interval = masses[:, None], interval
        self._elements = np.unique(numbers)
        self._members = (numbers == self._elements[:, None]).astype(float)
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._moved = np.zeros(len(numbers), dtype=bool)
        self._products: list[tuple[float, float, float]] = []
        self._totals: list[np.ndarray] = []
        self.kinetic: list[float] = []

    def add(self, positions: np.ndarray, momenta: np.ndarray) -> None:
        """Take unwrapped positions in Å and momenta in √(eV·u), both (n, 3)."""
        if self._last is not None:
            move = ((positions - self._last[0]) * self._masses**0.5).ravel()
            mean = 0.5 * (momenta + self._last[1])
            free = (mean / self._masses**0.5 * self._interval * FS).ravel()
            self._products.append((move @ move, move @ free, free @ free))
        self._last = positions, momenta
        self._moved |= momenta.any(axis=1)
        self._totals.append(self._members @ momenta)
        self.kinetic.append(float(kinetic_energy(momenta, self._masses[:, 0])))

    def require_free_motion(self, steps: list[int | None]) -> None:
        """Compare each move with the one that the momenta at its two ends predict."""
        if len(steps) < 4:
            raise InputError(f"a trajectory needs at least 4 frames, got {len(steps)}")
        if not self._moved.all():
            raise InputError("some atoms are fixed or have no momenta; all must move freely")
        moves, overlaps, frees = np.array(self._products).T
        ratio = np.median(overlaps / np.maximum(frees, 1e-300))
        squares = np.maximum(moves - 2 * ratio * overlaps + ratio**2 * frees, 0)
        misses = np.sqrt(squares / frees.mean())
        odd = misses > 4 * np.median(misses) + 0.1 * abs(ratio)
        if None not in steps:
            strides = np.diff(np.array(steps))
            odd |= strides != np.median(strides)
        if odd.any():
            frame = int(odd.argmax()) + 1
            raise InputError(
                f"there is a gap, a repeat or a restart between frames {frame} and {frame + 1}; "
                "split the file there"
            )
        # The ratio is tan(ωh/2)/(ωh/2) for a mode: 1 for close frames, and more for others.
        scatter = np.median(misses) / max(abs(ratio), 1e-300)
        if not 0.97 < ratio < 1.03 + 3 * scatter or scatter > 0.5:
            raise InputError(
                f"the atoms move {ratio:.3g} times as far as their momenta carry them in "
                f"{self._interval:g} fs; check --interval, the units and the masses"
            )

    def require_right_masses(self) -> None:
        """Refuse masses under which the total momentum changes, if others would conserve it."""
        totals = np.array(self._totals)
        changes = (totals - totals.mean(axis=0)).transpose(0, 2, 1).reshape(-1, len(self._elements))
        variance = np.square(changes.sum(axis=1)).sum()
        if len(self._elements) < 2 or variance <= 1e-6 * np.square(changes).sum():
            return
        factors = np.append(np.linalg.lstsq(changes[:, :-1], -changes[:, -1], rcond=None)[0], 1)
        explained = np.square(changes @ factors).sum() < _UNEXPLAINED * variance
        worst = int(np.abs(factors - 1).argmax())
        if explained and factors.min() > 0 and abs(factors[worst] - 1) > _MASS_ERROR:
            light, heavy = (chemical_symbols[self._elements[k]] for k in (worst, -1))
            raise InputError(
                f"the total momentum is conserved only if the mass of {light}, relative to that of "
                f"{heavy}, is {factors[worst]:.3g} times what was assumed; give the run's --masses"
            )

    def require_kinetic_energies(self, frames: np.ndarray, written: np.ndarray) -> None:
        """Compare some frames' kinetic energies with those that the run itself wrote, in eV."""
        own = np.array(self.kinetic)[frames].sum()
        if own > 0 and abs(written.sum() / own - 1) > _MASS_ERROR / 3:
            raise InputError(
                f"its properties file has {written.sum() / own:.3g} times the kinetic energy of "
                "these frames, so the run had other masses; keep its RESTART beside it, or give "
                "--masses"
            )


def require_constant_energy(kinetic: np.ndarray, potential: np.ndarray) -> None:
    """Refuse samples of the two energies, in eV, whose sum varies as under a thermostat."""
    spread = np.std(kinetic + potential)
    if not spread <= _LARGEST_ENERGY_SPREAD * np.std(kinetic):
        raise InputError(
            f"the total energy varies by {spread:.3g} eV and the kinetic one by "
            f"{np.std(kinetic):.3g} eV, as under a thermostat or with other masses; {NVE_ADVICE}"
        )
