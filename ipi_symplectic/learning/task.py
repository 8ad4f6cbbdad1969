"""What there is to learn: the states to start from, and the model and data that exist already."""

import contextlib
import hashlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.data import chemical_symbols

from ipi_symplectic.data import selection
from ipi_symplectic.data.dataset import MANIFEST, Dataset, Trajectory, read_dataset
from ipi_symplectic.data.protocol import (
    AMPLE_ATOMS,
    deformed,
    large_enough,
    prepared,
    require_one_charge_state,
    widened,
)
from ipi_symplectic.data.resuming import describe
from ipi_symplectic.errors import InputError, ModelError
from ipi_symplectic.learning.options import FEWEST_CALLS, LearnOptions, folder_of, ring_calls
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.models.interface import StateRange
from ipi_symplectic.potentials.attributes import inherit
from ipi_symplectic.potentials.pool import SOCKET
from ipi_symplectic.training import samples
from ipi_symplectic.training.fit import common_timestep, read_builtin

_LOG = logging.getLogger(__name__)
#: The proof runs at most this many structures.
_MOST_PROVEN = 4
#: In a cell that is narrower than this in Å, an atom's neighbours are images of one another. A
#: model of copper from a cell of 7.2 Å had twice its own error in a large one.
WIDTH = 9.0
#: With more atoms, a cell costs several times what an ample one does.
_HUGE_ATOMS = 3 * AMPLE_ATOMS
#: Data is this much hotter than the hottest run, for the rare collisions of a long one.
HOT_MARGIN = 1.15
_STRAIN = 0.015


@dataclass(frozen=True, eq=False)
class Start:
    """A structure and a temperature in K.

    :param volumes: the factors on its volume that are explored.
    :param given: whether it is one of the user's structures, and no state of a model or of data.
    :param alloyed: as in :class:`Survey`.
    """

    atoms: Atoms
    temperature: float
    volumes: tuple[float, ...] = (1.0,)
    given: bool = False
    alloyed: Sequence[list[int]] = ()

    def __str__(self) -> str:
        return f"{self.atoms.get_chemical_formula()} at {self.temperature:.0f} K"

    def at(self, positions: np.ndarray) -> "Start":
        """Return the same atoms, cell and temperature, with other positions."""
        atoms = self.atoms.copy()
        atoms.positions = positions
        return replace(self, atoms=atoms)

    def shuffled(self, rng: np.random.Generator) -> "Start":
        """Return a new arrangement within each group of alloyed elements.

        The atoms keep their order and change places, since a socket client knows one list.
        """
        positions = self.atoms.get_positions()
        for group in self.alloyed:
            members = np.flatnonzero(np.isin(self.atoms.numbers, group))
            positions[members] = positions[rng.permutation(members)]
        return self.at(positions)

    def variant(self, count: int, rng: np.random.Generator) -> "Start":
        """Return the same at the next of its volumes, strained and shuffled."""
        volume = self.volumes[count % len(self.volumes)]
        return replace(self, atoms=deformed(self.atoms, volume, _STRAIN, rng)).shuffled(rng)


@dataclass(frozen=True, eq=False)
class Task:
    """The inputs of ``learn``, read and checked.

    :param potential: a ``--calculator``, or ``socket://ADDRESS`` for i-PI clients.
    :param hottest: those of ``starts`` at which the model is proven.
    :param timestep: in fs; ``None`` if it is to be chosen.
    :param request: what must be the same to resume.
    :param structures: those that the user gave, as they are learned.
    :param learned: those of ``data`` that came with ``model``, which has been fitted to them.
    :param kept_range: that of ``model``, if its states or its data are learned again.
    :param kept: earlier states that get no new labels, but must stay known.
    :param beads: of the ring polymers to learn and to prove; 1 for classical atoms.
    """

    potential: str
    starts: list[Start]
    hottest: list[Start]
    masses: dict[int, float]
    timestep: float | None
    model: ModelFile | None
    data: list[Trajectory]
    request: dict[str, Any]
    structures: list[Atoms]
    learned: list[Trajectory]
    kept_range: StateRange | None
    kept: Sequence[Start] = ()
    beads: int = 1

    @property
    def origin(self) -> dict[str, Any]:
        """The potential and the range of temperatures, as data sets and models record them."""
        kelvins = [start.temperature for start in (*self.starts, *self.kept)]
        span = [min(kelvins), max(kelvins)]
        return {"calculator": self.request["calculator"], "temperatures": span}

    def widened(self, start: Start) -> Start:
        """Return a start in a cell of at least ``WIDTH``, if the potential can take that."""
        return replace(start, atoms=widened(start.atoms, self.potential, WIDTH))


def read_task(structures: list[Atoms], potential: str, output: Path, options: LearnOptions) -> Task:
    """Gather the inputs, and refuse those that do not fit together."""
    model = None if options.start is None else read_builtin(options.start, options.kind)
    beads = _beads(model, options)
    datasets = [read_dataset(folder) for folder in _data_folders(output, options)]
    timestep = options.timestep or (model.info.timestep if model else common_timestep(datasets))
    added = _serving(datasets[: len(options.data)], timestep, required=True)
    learned = _serving(datasets[len(options.data) :], timestep, required=False)
    data = added + learned
    structures = prepared(structures, potential, WIDTH) if structures else []
    own = _remembered(model, structures)
    earlier = [_states_of(dataset, structures, options.temperatures) for dataset in datasets]
    groups = _groups(structures, [*earlier, own], model, options)
    if potential.startswith(SOCKET):
        groups = _known_to_clients(groups)
        own = [start for start in own if any(start in group for group in groups)]
    kept_range = model.info.states if model and (own or learned) else None
    if model and not (own or learned):
        _LOG.warning(
            f"the states that {options.start} was trained on cannot be learned again, so the new "
            "model's range leaves them out. To keep them, give their structures or their --data."
        )
    starts = [start for group in groups for start in group]
    require_one_charge_state([start.atoms for start in starts])
    _advise_on_size(max(len(start.atoms) for start in starts), options)
    proven = np.unique(np.linspace(0, len(groups) - 1, _MOST_PROVEN).round().astype(int))
    hottest = [max(groups[k], key=lambda start: start.temperature) for k in proven]
    request = describe(structures, potential) | {
        **{name: getattr(options, name) for name in ("temperatures", "volumes", "seed")},
        "timestep": timestep or None,
        "from": model and _digest(model.stored().weights.values()),
        "long-range": None if options.long_range == "auto" else options.long_range,
        "beads": beads if beads > 1 else None,
        "data": _digest(trajectory.momenta[0] for trajectory in data),
    }
    masses = _masses(starts, data, model, str(options.start))
    return Task(
        potential,
        starts,
        hottest,
        masses,
        timestep or None,
        model,
        data,
        request,
        structures,
        learned,
        kept_range,
        beads=beads,
    )


def _beads(model: ModelFile | None, options: LearnOptions) -> int:
    proven = model.info.states.ring if model and model.info.states else None
    beads = options.beads or (proven.beads if proven else 1)
    if beads > 1 and (options.kind == "implicit" or (model and not model.info.explicit)):
        given = f"--from {options.start}" if model else "--kind implicit"
        raise InputError(f"path integrals need an explicit model; drop {given}")
    if options.max_calls < (needed := FEWEST_CALLS + 2 * ring_calls(beads)):
        raise InputError(
            f"a proof with {beads} beads takes {ring_calls(beads)} calls of its own; give "
            f"--max-calls {needed} or more"
        )
    return beads


def _advise_on_size(atoms: int, options: LearnOptions) -> None:
    if atoms > _HUGE_ATOMS:
        gigabytes = np.zeros((2, 3)).nbytes * atoms * options.max_calls / 1e9
        _LOG.warning(
            f"a cell of {atoms} atoms is costly. Each of up to {options.max_calls} calls "
            f"of the potential takes at least {atoms / AMPLE_ATOMS:.0f} times as long as for "
            f"{AMPLE_ATOMS} atoms, and the labels need up to {gigabytes:.2g} GB of memory. Give a "
            f"smaller cell of about {AMPLE_ATOMS} atoms: its model runs on any size."
        )


def _groups(
    structures: list[Atoms],
    earlier: list[list[Start]],
    model: ModelFile | None,
    options: LearnOptions,
) -> list[list[Start]]:
    """Return the starts of each structure, and then those of the data sets and of the model."""
    temperatures = options.temperatures or _trained_range(model)
    if structures and not temperatures:
        raise InputError("give --temperatures: the lowest and the highest at which you will run")
    groups = [
        [Start(atoms, kelvin, options.volumes, given=True) for kelvin in sorted(temperatures)]
        for atoms in structures
    ]
    groups += [list(starts) for starts in earlier if starts]
    if not groups:
        raise InputError("there is nothing to start from; give a structure file, or --data")
    if not structures:
        for group in groups:
            group += [Start(group[0].atoms, t, options.volumes) for t in options.temperatures]
    return groups


def _data_folders(output: Path, options: LearnOptions) -> list[Path]:
    folders = list(options.data)
    own = None if options.start is None else folder_of(Path(options.start)) / "data"
    if own and (own / MANIFEST).exists() and own.resolve() not in map(Path.resolve, folders):
        _LOG.info(f"The data of {options.start} is in {own}, and is used too.")
        folders.append(own)
    inputs = [*folders, *([Path(options.start)] if options.start else [])]
    for path in (path.resolve() for path in inputs):
        if path == output.resolve() or path.is_relative_to(folder_of(output).resolve()):
            raise InputError(f"{output} would replace what it is learned from; choose another name")
    return folders


def _serving(datasets: list[Dataset], timestep: float, required: bool) -> list[Trajectory]:
    """Return the trajectories that serve a step. If ``required``, each set must have some."""
    for dataset in datasets:
        if required and not any(t.serves(timestep) for t in dataset.trajectories):
            dataset.trajectories[0].substeps(timestep)  # This says why.
    every = [t for dataset in datasets for t in dataset.trajectories if t.serves(timestep)]
    # Another code may give the same forces from another zero of the energy.
    return [replace(trajectory, energy=None) for trajectory in every]


def _states_of(dataset: Dataset, structures: list[Atoms], asked: tuple[float, ...]) -> list[Start]:
    states = [samples.state_of(trajectory) for trajectory in samples.diverse(dataset.trajectories)]
    # The hottest of many single steps is a fluctuation, and no temperature that anyone ran at.
    usual = np.quantile([t.temperatures().mean() for t in dataset.trajectories], [0.1, 0.8])
    made_for = dataset.origin.get("temperatures") or usual.tolist()
    return _starts(states, structures, np.clip(made_for, 1, max(asked, default=np.inf)))


def _remembered(model: ModelFile | None, structures: list[Atoms]) -> list[Start]:
    """Return the model's own states. One of one element that records none gets its crystal."""
    if model is None:
        return []
    states, info = samples.recall(model.training, model.info.masses), model.info
    if not states and len(info.numbers) == 1 and info.states and info.states.volume:
        with contextlib.suppress(ValueError, RuntimeError):
            crystal = large_enough(bulk(chemical_symbols[info.numbers[0]]).repeat(4))
            crystal.set_masses([info.masses[info.numbers[0]]] * len(crystal))
            for volume, kelvin in zip(info.states.volume, info.states.temperature, strict=True):
                atoms = crystal.copy()
                middle = (volume + np.mean(info.states.volume)) / 2
                atoms.set_cell(atoms.cell * np.cbrt(middle * len(atoms) / atoms.cell.volume), True)
                states.append((atoms, kelvin))
    return _starts(states, structures, _trained_range(model) or (1.0, np.inf))


def _trained_range(model: ModelFile | None) -> tuple[float, ...]:
    if model is None or model.info.states is None:
        return ()
    return tuple(model.training.get("temperatures", model.info.states.temperature))


def _starts(states: list[tuple[Atoms, float]], structures: list[Atoms], span: Any) -> list[Start]:
    """Data is hotter than was asked for, and each round of learning must not add to that."""
    return [
        Start(inherit(atoms, structures), float(np.clip(kelvin, min(span), max(span))))
        for atoms, kelvin in states
    ]


def _known_to_clients(groups: list[list[Start]]) -> list[list[Start]]:
    first = groups[0][0].atoms
    known = [[s for s in own if np.array_equal(s.atoms.numbers, first.numbers)] for own in groups]
    if sum(map(len, known)) < sum(map(len, groups)):
        _LOG.warning(
            f"socket clients know one list of atoms, here those {len(first)} of "
            f"{first.get_chemical_formula()}. Earlier states with other atoms get no "
            "new labels and no proof; only their --data keeps them."
        )
    return [group for group in known if group]


def _masses(
    starts: list[Start], data: list[Trajectory], model: ModelFile | None, name: str
) -> dict[int, float]:
    systems = [(start.atoms.numbers, start.atoms.get_masses()) for start in starts]
    systems += [(trajectory.numbers, trajectory.masses) for trajectory in data]
    if model is not None:
        systems.insert(0, (np.array(model.info.numbers), np.array([*model.info.masses.values()])))
    masses = selection.one_mass_each(*map(np.concatenate, zip(*systems, strict=True)))
    if model is not None and tuple(masses) != model.info.numbers:
        new = " ".join(chemical_symbols[z] for z in masses if z not in model.info.numbers)
        raise ModelError(f"{name} does not know {new}, and cannot gain elements; drop --from")
    return masses


def _digest(arrays: Any) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]
