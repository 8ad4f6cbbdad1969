"""The demo's systems, each run with each method, with a table and a figure of the difference."""

import dataclasses
import itertools
import shlex
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ase import Atoms
from ase.build import bulk

from ipi_symplectic.analysis import report
from ipi_symplectic.analysis.figure import draw
from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import owning
from ipi_symplectic.io.outputs import read_run
from ipi_symplectic.io.structures import read_structure
from ipi_symplectic.launch.input_writer import Dynamics
from ipi_symplectic.launch.launcher import Drivers, RunError
from ipi_symplectic.launch.progress import Timing
from ipi_symplectic.launch.simulation import require_own_folder, simulate

#: A run has at least this many lines of output, however short it is.
_FEWEST_LINES = 20


@dataclass(frozen=True)
class DemoSystem:
    """A shipped model, the potential that it learned, and a short run.

    :param explicit: a shipped explicit model of the same potential and step, if there is one.
    """

    title: str
    atoms: Callable[[], Atoms]
    model: str
    calculator: str
    dynamics: Dynamics
    explicit: str | None = None


def _aluminium() -> Atoms:
    """A crystal whose displacements hold about the potential energy of 300 K."""
    atoms = bulk("Al", a=4.02, cubic=True).repeat(3)
    atoms.rattle(0.085, seed=1)
    return atoms


def _stored(name: str) -> Callable[[], Atoms]:
    return partial(read_structure, Path(__file__).with_name(name))


SYSTEMS = {
    "al": DemoSystem(
        "aluminium (EMT)",
        _aluminium,
        "al-emt-30fs",
        "emt",
        Dynamics(30.0, 2000, stride=20, trajectory_stride=20),
        "al-emt-30fs-explicit",
    ),
    "argon": DemoSystem(
        "liquid argon (Lennard-Jones)",
        _stored("argon.extxyz"),
        "argon-lj-16fs",
        "lj",
        Dynamics(16.0, 1000, temperature=94.0, stride=20, trajectory_stride=20),
    ),
    "water": DemoSystem(
        "liquid water (q-TIP4P/f)",
        _stored("water.extxyz"),
        "water-qtip4pf-2fs",
        "qtip4pf",
        Dynamics(2.0, 600, "nvt", stride=20, trajectory_stride=20),
    ),
}


def demonstrate(
    name: str,
    folder: Path | None,
    steps: int | None,
    device: str | None,
    backend: str | None = None,
    force: bool = False,
) -> None:
    """Run a system of :data:`SYSTEMS` with each method, and print what came of it.

    :param folder: by default a new one, ``demo-NAME``. One that holds the same runs continues them.
    :param force: replace what else the folder holds under the same names.
    """
    if name.lower() not in SYSTEMS:
        raise InputError(f"the system must be one of {', '.join(SYSTEMS)}, got {name!r}")
    system = SYSTEMS[name.lower()]
    folder = folder or _new_folder(f"demo-{name.lower()}")
    atoms, dynamics = system.atoms(), system.dynamics
    if steps is not None:
        stride = min(dynamics.stride, max(steps // _FEWEST_LINES, 1))
        dynamics = dataclasses.replace(
            dynamics, steps=steps, stride=stride, trajectory_stride=stride
        )
    # A demo is over before a GPU would have loaded.
    device = "cpu" if device in (None, "auto") else device
    drivers = Drivers(system.model, system.calculator, device=device, backend=backend)
    runs = {"symplectic": (dynamics, drivers)}
    if system.explicit:
        runs["explicit"] = dynamics, dataclasses.replace(drivers, model=system.explicit)
    runs["direct"] = (
        dataclasses.replace(
            dynamics, symplectic={"iterations": 0, "audit": 0, "on_failure": "warn"}
        ),
        drivers,
    )
    for method, run in runs.items() if not force else ():
        require_own_folder(folder / method, atoms, *run)
    also = f", then with the explicit step of {system.explicit}" if system.explicit else ""
    with owning(folder, ["demo.png"], force):
        print(
            f"{len(atoms)} atoms of {system.title}, {dynamics.ensemble.upper()} from "
            f"{dynamics.temperature:g} K: {dynamics.steps} steps of {dynamics.timestep:g} fs with "
            f"the symplectic step{also}, then with the direct model alone",
            flush=True,
        )
        outcomes: dict[str, Timing] = {}
        for method, run in runs.items():
            place = folder / method
            try:
                outcomes[method] = simulate(place, atoms, *run, f"{method:10}", force)
            except RunError as error:
                # Nothing holds the direct model's energy, so blowing up is one of its results.
                if method != "direct" or not (place / "RESTART").exists():
                    raise
                print(f"the direct model did not reach the end: {error}")
        _show(system, folder, list(runs), outcomes)


def _new_folder(name: str) -> Path:
    names = itertools.chain([name], (f"{name}-{k}" for k in itertools.count(2)))
    return next(path for path in map(Path, names) if not path.exists())


def _show(
    system: DemoSystem, folder: Path, methods: list[str], outcomes: dict[str, Timing]
) -> None:
    summaries = report.summarise(
        {method: read_run(folder / method) for method in methods}, structure=False
    )
    wanted = ("time", "temperature", report.DRIFT)
    table: dict[str, dict[str, object]] = {}
    for method, summary in summaries.items():
        means = {key: row for key, row in summary.rows.items() if not key.endswith(report.BIAS)}
        table[method] = {key: row for key, row in means.items() if key.startswith(wanted)}
        # These two are named for all kinds of model, and an explicit one has no solve and no S³.
        table[method]["failed steps"] = summary.rows.get(report.FAILURES)
        table[method]["evaluations per step"] = summary.rows.get(report.EVALUATIONS)
        pace = outcomes[method].seconds_per_step if method in outcomes else None
        table[method]["wall time per step (ms)"] = pace and round(1000 * pace, 1)
    draw(summaries, folder / "demo.png", ("conserved", "temperature"))
    run = shlex.quote(str(folder / "symplectic"))
    print(
        f"\n{report.format_table(table)}\n\n"
        f"figure: {folder / 'demo.png'}\n"
        f"input.xml, RESTART and the outputs are in {run}. Next, try:\n"
        f"  cd {run}\n"
        "  i-pi-symplectic report run\n"
        f"  i-pi-symplectic run input.xml --model {system.model} --calculator {system.calculator}"
    )
