"""Which reference trajectories a data set holds: their starting states and their small steps."""

import itertools
import logging
import math
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.data.selection import require_few_elements
from ipi_symplectic.errors import InputError
from ipi_symplectic.potentials import attributes, is_built_in
from ipi_symplectic.potentials.pool import SOCKET

_LOG = logging.getLogger(__name__)
#: A periodic structure with fewer atoms is repeated: it has too few modes to learn from.
FEWEST_ATOMS = 30
#: This many are enough for most materials, so a cell gets no more for the sake of its width.
AMPLE_ATOMS = 200
#: A smaller sum of the atoms' charges, in e, comes from rounding in a file.
_NEUTRAL = 0.01
#: Velocity Verlet's frequencies are then right to 0.3 %.
STEPS_PER_PERIOD = 24
#: Every speed is set against Verlet with this many, which is about the fewest that it is run with.
VERLET_STEPS_PER_PERIOD = 12
#: Short trajectories keep every small step, so that pairs overlap and no force call is wasted.
_MOST_FRAMES = 500
#: Beyond these, a run would not end or would not fit the memory, so a number must be mistyped.
_MOST_LONG_STEPS = 10**6
_MOST_SUBSTEPS = 10**4
_MOST_TRAJECTORIES = 10**5
_MOST_ATOM_FRAMES = 10**8


@dataclass(frozen=True)
class Protocol:
    """The settings of ``generate``. Times are in fs; ``None`` asks for the default.

    :param volumes: factors on the volume of each periodic structure.
    :param strain: the size of a random volume-preserving strain, different in each trajectory.
    :param length: of the constant-energy part of each trajectory.
    :param substeps: small steps in one long step.
    :param repeats: trajectories for each structure, volume and temperature.
    """

    timestep: float
    temperatures: tuple[float, ...]
    volumes: tuple[float, ...] = (0.96, 1.0, 1.04)
    strain: float = 0.02
    equilibration: float = 1000.0
    length: float | None = None
    substeps: int | None = None
    repeats: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        positive = {
            "--timestep": [self.timestep],
            "--temperatures": self.temperatures,
            "--volumes": self.volumes,
            "--length": [self.length],
            "--substeps": [self.substeps],
            "--repeats": [self.repeats],
        }
        for option, values in positive.items():
            if not values or any(v is not None and not 0 < v < math.inf for v in values):
                raise InputError(f"{option} must be above zero, got {list(values)}")
        if not all(0.5 <= volume <= 2 for volume in self.volumes):
            raise InputError(f"--volumes are factors from 0.5 to 2, got {list(self.volumes)}")
        if not 0 <= self.strain <= 0.2:
            raise InputError(f"--strain must be from 0 to 0.2, got {self.strain}")
        if self.seed < 0:
            raise InputError(f"--seed must be 0 or more, got {self.seed}")
        for option, time in {
            "--length": self.length,
            "--equilibration": self.equilibration,
        }.items():
            if (time or 0) > _MOST_LONG_STEPS * self.timestep:
                raise InputError(
                    f"{option} must be at most {_MOST_LONG_STEPS:,} long steps, got {time:g} fs; "
                    "check its unit"
                )

    def schedule(self, period: float, atoms: int = 1) -> Schedule:
        """Choose the small steps, given the fastest period in fs and the most atoms."""
        substeps = self.substeps or max(4, math.ceil(STEPS_PER_PERIOD * self.timestep / period))
        if substeps > _MOST_SUBSTEPS:
            raise InputError(
                f"a step of {self.timestep:g} fs would take {substeps} small ones, and at most "
                f"{_MOST_SUBSTEPS:,} are allowed; check --timestep and --substeps"
            )
        step = self.timestep / substeps
        length = self.length or max(50 * self.timestep, 500.0)
        production = substeps * max(1, round(length / self.timestep))
        strides = [k for k in range(1, substeps + 1) if substeps % k == 0]
        stride = next((k for k in strides if production <= k * _MOST_FRAMES), substeps)
        if production == substeps:
            stride = substeps  # The frames within a lone long step belong to no pair.
        if atoms * (production // stride) > _MOST_ATOM_FRAMES:
            raise InputError(
                f"{production // stride} frames of {atoms} atoms do not fit the memory; give a "
                "shorter --length, and more --repeats"
            )
        return Schedule(step, math.ceil(self.equilibration / (2 * step)), production, stride)

    def starts(self, structures: list[Atoms]) -> list[tuple[Atoms, float]]:
        """Return the structure and the temperature from which each trajectory starts."""
        states = [
            (atoms, volume, temperature)
            for atoms in structures
            for volume in (self.volumes if atoms.pbc.any() else (1.0,))
            for temperature in self.temperatures
        ]
        repeats = self.repeats or math.ceil(12 / len(states))
        if len(states) * repeats > _MOST_TRAJECTORIES:
            raise InputError(
                f"there may be at most {_MOST_TRAJECTORIES:,} trajectories, got "
                f"{len(states) * repeats}; give fewer structures or --repeats"
            )
        starts = []
        for index, (atoms, volume, temperature) in enumerate(states * repeats):
            rng = np.random.default_rng([self.seed, index])
            starts.append((deformed(atoms, volume, self.strain, rng), temperature))
        return starts


def prepared(structures: list[Atoms], potential: str, width: float = 0.0) -> list[Atoms]:
    """Return users' structures as reference trajectories need them, or refuse them.

    :param potential: a ``--calculator``, or ``socket://ADDRESS``.
    :param width: as in :func:`large_enough`.
    """
    on_socket = potential.startswith(SOCKET)
    if on_socket and any(not np.array_equal(s.numbers, structures[0].numbers) for s in structures):
        raise InputError("a socket client knows one list of atoms; give it structures that match")
    require_few_elements({number for atoms in structures for number in atoms.numbers})
    if kinds := sorted({type(rule).__name__ for atoms in structures for rule in atoms.constraints}):
        _LOG.info(
            f"The structures' constraints ({', '.join(kinds)}) are released: a model learns how "
            "free atoms move. A run can fix atoms again."
        )
    structures = [atoms.copy() for atoms in structures]
    for atoms in structures:
        atoms.set_constraint()
    if not on_socket:
        structures = _repeated(structures, potential, width)
    require_one_charge_state(structures)
    if min(map(len, structures)) < 2:
        raise InputError("a structure must hold at least two atoms, or a periodic cell")
    return structures


def _repeated(structures: list[Atoms], potential: str, width: float) -> list[Atoms]:
    """Repeat small cells, but none with a total charge or spin, which may be a defect's."""
    notes, found = [], []
    for atoms in structures:
        larger, cell = large_enough(atoms, width), f"cell of {atoms.get_chemical_formula()}"
        if len(larger) > len(atoms) and (totals := attributes.totals(atoms, potential)):
            larger = atoms
            warning = (
                f"the {cell} is too small to learn from well, but it has {', '.join(totals)}, so "
                "it is not repeated. Give a larger one with its own charge and spin."
            )
            notes.append((logging.WARNING, warning))
        elif len(larger) > len(atoms):
            note = f"The {cell} is repeated to {len(larger)} atoms"
            if abs(charge := larger.get_initial_charges().sum()) > _NEUTRAL:
                note += f", whose charges add up to {charge:g}"
            if not is_built_in(potential):
                note += "; a total charge or spin that the calculator sets must be for those"
            notes.append((logging.INFO, f"{note}."))
        found.append(larger)
    for level, note in dict.fromkeys(notes):
        _LOG.log(level, note)
    return found


def require_one_charge_state(structures: list[Atoms]) -> None:
    """Refuse the same atoms with several total charges or spins."""
    states: dict[str, set[tuple[object, ...]]] = {}
    for atoms in structures:
        state = (*sorted(attributes.totals(atoms)), round(atoms.get_initial_charges().sum()))
        states.setdefault(atoms.get_chemical_formula(), set()).add(state)
    for formula in (formula for formula, own in states.items() if len(own) > 1):
        raise InputError(
            f"{formula} is given with several charges or spins, but a model sees only elements "
            "and positions, and would learn their mean; make one model for each"
        )


def widened(atoms: Atoms, potential: str, width: float) -> Atoms:
    """Repeat a cell until it has a width in Å, unless its potential is tied to these very atoms."""
    if potential.startswith(SOCKET) or attributes.totals(atoms, potential):
        return atoms
    return atoms.repeat(np.maximum(np.ceil(width / widths(atoms)), 1).astype(int))


def widths(atoms: Atoms) -> np.ndarray:
    """Return the distances in Å between the cell's faces; infinite in an open direction."""
    heights = 1 / np.linalg.norm(np.linalg.inv(atoms.cell.complete()), axis=0)
    return np.where(atoms.pbc, heights, np.inf)


def large_enough(atoms: Atoms, width: float = 0.0) -> Atoms:
    """Repeat a small periodic structure, keeping its cell as wide as possible in each direction.

    :param width: in Å, which it should have too, unless that takes too many atoms.
    """
    if not atoms.pbc.any():
        return atoms
    own, repeats = widths(atoms), np.ones(3, dtype=int)
    while True:
        more = repeats + np.eye(3, dtype=int)[np.argmin(own * repeats)]
        narrow = (own * repeats).min() < width and len(atoms) * more.prod() <= AMPLE_ATOMS
        if not narrow and len(atoms) * repeats.prod() >= FEWEST_ATOMS:
            return atoms.repeat(repeats)
        repeats = more


def deformed(atoms: Atoms, volume: float, size: float, rng: np.random.Generator) -> Atoms:
    """Return a copy with its volume times a factor, and a random strain of up to ``size``."""
    atoms = atoms.copy()
    if atoms.pbc.any():
        deformation = np.eye(3)
        for a, b in itertools.combinations_with_replacement(range(3), 2):
            deformation[a, b] = deformation[b, a] = deformation[a, b] + rng.uniform(-size, size)
        deformation *= np.cbrt(volume / np.linalg.det(deformation))
        atoms.set_cell(atoms.cell.array @ deformation)
        atoms.positions = atoms.positions @ deformation
    return atoms
