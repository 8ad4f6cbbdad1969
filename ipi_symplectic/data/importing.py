"""Making a data set of trajectories that were run elsewhere, one frame at a time.

A run is fit to learn from if it has even steps, the right masses and no thermostat.
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols

from ipi_symplectic.data import dataset
from ipi_symplectic.data.sources import ImportOptions, Source, find_sources
from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import writing
from ipi_symplectic.io.structures import periodic_cell
from ipi_symplectic.mechanics.thermal import kinetic_energy
from ipi_symplectic.models.cells import completed
from ipi_symplectic.potentials import attributes
from ipi_symplectic.potentials.evaluator import Evaluator
from ipi_symplectic.potentials.guard import Guard
from ipi_symplectic.units import FS

#: The frames at which a calculator is asked for the energy.
_ENERGY_SAMPLES = 30
_NVE_ADVICE = "a model must learn from constant-energy (NVE) dynamics with a small step"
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


def _require_constant_energy(kinetic: np.ndarray, potential: np.ndarray) -> None:
    """Refuse samples of the two energies, in eV, whose sum varies as under a thermostat."""
    spread = np.std(kinetic + potential)
    if not spread <= _LARGEST_ENERGY_SPREAD * np.std(kinetic):
        raise InputError(
            f"the total energy varies by {spread:.3g} eV and the kinetic one by "
            f"{np.std(kinetic):.3g} eV, as under a thermostat or with other masses; {_NVE_ADVICE}"
        )


def import_trajectories(paths: Sequence[Path], options: ImportOptions, folder: Path) -> list[int]:
    """Write a new data set, or nothing if a run is refused; return the pairs of each run."""
    if options.interval <= 0 or options.timestep <= 0:
        raise InputError("--timestep and --interval must be above zero")
    earlier = dataset.own_files(folder)
    if folder.is_file():
        raise InputError(f"{folder} is a file; the output is a folder, so choose another name")
    if earlier and not options.force:
        raise InputError(
            f"{earlier[-1]} exists; choose another output (train accepts several), or give --force "
            "to replace that data set"
        )
    sources, pairs = find_sources(paths, options), []
    # On the disk that will hold the result: the system's temporary folder may be in memory.
    near = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    with writing(folder), tempfile.TemporaryDirectory(prefix=".import-", dir=near) as name:
        scratch = Path(name)
        for index, source in enumerate(sources):
            try:
                pairs.append(_convert(source, dataset.trajectory_path(scratch, index)))
            except InputError as error:
                raise InputError(f"{source.path}: {error}") from error
        folder.mkdir(parents=True, exist_ok=True)
        for path in earlier:
            path.unlink()
        for index in range(len(sources)):
            dataset.trajectory_path(scratch, index).replace(dataset.trajectory_path(folder, index))
    origin = {"calculator": "imported", "files": [path.name for path in paths]}
    dataset.write_manifest(folder, options.timestep, origin)
    return pairs


def _convert(source: Source, path: Path) -> int:
    """Check a run and store it; return its number of pairs. The frames wait on disk."""
    first, options = source.first, source.options
    held = {type(constraint).__name__ for constraint in first.constraints} - {"FixCom"}
    if held:
        raise InputError(f"some atoms are fixed by {min(held)}; all must move freely")
    cell, masses = periodic_cell(first), first.get_masses()
    screen = Screen(first.numbers, masses, options.interval)
    spools = [path.with_suffix(".positions"), path.with_suffix(".momenta")]
    steps, energies = _spool(source, cell, screen, spools)
    screen.require_free_motion(steps)
    q, p = (
        np.memmap(spool, np.float32, "r", shape=(len(steps), len(first), 3)) for spool in spools
    )
    trajectory = dataset.Trajectory(
        first.numbers, masses, cell, options.interval, q, p, None, attributes.encode(first)
    )
    substeps = trajectory.substeps(options.timestep)
    screen.require_right_masses()
    _screen_energies(source, screen, trajectory, steps, energies)
    dataset.write_trajectory(path, trajectory)
    for spool in spools:
        spool.unlink()
    return len(steps) - substeps


def _spool(
    source: Source, cell: np.ndarray, screen: Screen, spools: list[Path]
) -> tuple[list[int | None], list[float | None]]:
    """Write unwrapped positions and momenta; return each frame's step and potential energy."""
    inverse = np.linalg.inv(completed(cell))
    steps, energies, last, written = [], [], None, None
    with spools[0].open("wb") as q_file, spools[1].open("wb") as p_file:
        for atoms, momenta in source.frames():
            written = atoms.cell.array if written is None else written
            if not np.allclose(atoms.cell.array, written, atol=1e-5):
                raise InputError(f"the cell changes, as under a barostat; {_NVE_ADVICE}")
            # The atoms start inside the cell, and never jump by a lattice vector.
            if last is None:
                jumps = np.floor(atoms.positions @ inverse)
            else:
                jumps = np.rint((atoms.positions - last) @ inverse)
            last = atoms.positions - jumps @ cell
            screen.add(last, momenta)
            q_file.write(last.astype(np.float32).tobytes())
            p_file.write(momenta.astype(np.float32).tobytes())
            steps.append(atoms.info.get("step"))
            energies.append(None if atoms.calc is None else atoms.calc.results.get("energy"))
    if steps and np.allclose(atoms.positions, atoms.positions.round(2), rtol=0, atol=1e-9):
        raise InputError("its positions are rounded to 0.01 Å, which is too coarse to learn from")
    return steps, energies


def _screen_energies(
    source: Source,
    screen: Screen,
    trajectory: dataset.Trajectory,
    steps: list[int | None],
    energies: list[float | None],
) -> None:
    """Test the run with potential energies from wherever they are known."""
    options, table, kinetic = source.options, source.properties(), np.array(screen.kinetic)
    if "step" in table and None not in steps:
        _, frames, rows = np.intersect1d(np.array(steps), table["step"], return_indices=True)
        screen.require_kinetic_energies(frames, table["kinetic_md"][rows])
    if options.calculator is not None:
        evaluator = Evaluator(source.first, Guard().load(options.calculator))
        stride = max(1, len(steps) // _ENERGY_SAMPLES)
        sampled = [evaluator.energy(positions) for positions in trajectory.positions[::stride]]
        _require_constant_energy(kinetic[::stride], np.array(sampled))
    elif None not in energies:
        _require_constant_energy(kinetic, np.array(energies))
    elif len(table.get("potential", ())) >= 4:
        _require_constant_energy(table["kinetic_md"], table["potential"])
    elif not options.assume_nve:
        raise InputError(
            "without energies, a thermostat cannot be ruled out; keep i-PI's PREFIX.out with "
            "potential and kinetic_md beside it, give --calculator, or vouch with --assume-nve"
        )
