"""Making a data set of trajectories that were run elsewhere, one frame at a time."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ipi_symplectic.data import dataset
from ipi_symplectic.data.screening import NVE_ADVICE, Screen, require_constant_energy
from ipi_symplectic.data.sources import ImportOptions, Source, find_sources
from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import writing
from ipi_symplectic.io.structures import periodic_cell
from ipi_symplectic.models.cells import completed
from ipi_symplectic.potentials import attributes
from ipi_symplectic.potentials.evaluator import Evaluator
from ipi_symplectic.potentials.guard import Guard

#: The frames at which a calculator is asked for the energy.
_ENERGY_SAMPLES = 30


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
                raise InputError(f"the cell changes, as under a barostat; {NVE_ADVICE}")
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
        require_constant_energy(kinetic[::stride], np.array(sampled))
    elif None not in energies:
        require_constant_energy(kinetic, np.array(energies))
    elif len(table.get("potential", ())) >= 4:
        require_constant_energy(table["kinetic_md"], table["potential"])
    elif not options.assume_nve:
        raise InputError(
            "without energies, a thermostat cannot be ruled out; keep i-PI's PREFIX.out with "
            "potential and kinetic_md beside it, give --calculator, or vouch with --assume-nve"
        )
