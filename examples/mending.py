"""Models of perfect crystals meet a melt, a surface and a vacancy, and the runs mend them.

    python examples/mending.py [--only NAME ...]    # needs the PyPI package lammps[mpi]

Aluminium is on EMT, and copper on Mishin's EAM potential. Each crystal is learned with no option
but its temperatures. Each case then runs through i-PI with the checks that ``run`` has by default.
``hops`` counts those of copper's vacancy, with Verlet and with the models before and after a mend.
All of it takes about an hour on one core, and the same command goes on after a kill.
"""

import functools
import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import slow_events
from ase import Atoms
from ase.build import bulk, fcc111
from record import record
from study import options

from ipi_symplectic import Drivers, Dynamics, load_model, read_run, simulate


class Metal(NamedTuple):
    """A crystal with its lattice constant in Å, and the temperatures in K of its first model."""

    calculator: str
    lattice: float
    learned: str
    warm: float
    molten: float


METALS = {
    "Al": Metal("emt", 4.04, "300,600", 600, 1300),
    "Cu": Metal("slow_events:eam(element=Cu)", 3.68, "1000", 1000, 1900),
}


def crystal(element: str, cells: int = 3) -> Atoms:
    return bulk(element, a=METALS[element].lattice, cubic=True).repeat(cells)


def surface(element: str) -> Atoms:
    slab = fcc111(element, (6, 6, 10), METALS[element].lattice, 7, orthogonal=True, periodic=True)
    return Atoms(slab.numbers, slab.positions, cell=slab.cell, pbc=True)


#: The atoms of each case, and its steps.
CASES: dict[str, tuple[Callable[[str], Atoms], int]] = {
    "in range": (crystal, 10_000),
    "melt": (functools.partial(crystal, cells=4), 3000),
    "surface": (surface, 2000),
    "vacancy": (lambda element: crystal(element, 10)[1:], 700),
}


def seconds_of(model: Path) -> float:
    """Return the wall time that went into a model."""
    return json.loads((model.with_suffix(".learn") / "learn.json").read_text())["seconds"]


def first_model(folder: Path, element: str) -> Path:
    """Learn the perfect crystal, and keep what that took."""
    metal = METALS[element]
    folder.mkdir(parents=True, exist_ok=True)
    model = slow_events.learn(folder, crystal(element), metal.calculator, metal.learned, 0, "auto")
    figures = {"seconds": seconds_of(model), "step": load_model(model).info.timestep}
    record("mending", f"{element} learn", figures)
    return model


def run_case(folder: Path, element: str, name: str, model: Path) -> None:
    """Run a case to its end, and keep its mends and the errors of the audits after the last."""
    metal, (make, steps) = METALS[element], CASES[name]
    dynamics = Dynamics(
        timestep=load_model(model).info.timestep,
        steps=steps,
        ensemble="npt" if name == "melt" else "nvt",
        symplectic={"on_failure": "mend"},
        temperature=metal.molten if name == "melt" else metal.warm,
        barostat_tau=1500,
        stride=10,
        energy_stride=steps // 10,
        properties=["symplectic_error", "symplectic_audits"],
    )
    simulate(folder, make(element), dynamics, Drivers(model, metal.calculator), f"{element} {name}")
    run = read_run(folder)
    step, audits, error = (
        run.series[key][1] for key in ("step", "symplectic_audits", "symplectic_error")
    )
    later = (np.diff(audits, prepend=0) > 0) & (step > (run.mends[-1].resumed if run.mends else 0))
    log = (folder / "mend.log").read_text() if run.mends else ""
    old = np.array(re.findall(r"old states (\S+)%, and (\S+)% before", log), float).reshape(-1, 2)
    figures = {
        "atoms": len(make(element)),
        "calls": [mend.calls for mend in run.mends],
        "seconds": [seconds_of(Path(mend.model)) for mend in run.mends],
        "old errors": old,
        "later errors": error[later],
        "last volume": run.series["volume"][1][-1] / len(make(element)),
    }
    record("mending", f"{element} {name}", figures)
    print(element, name, figures, flush=True)


def hops(folder: Path, first: Path, mended: Path, picoseconds: float) -> None:
    """Count the hops per ns of one vacancy among 108 sites of copper at 1000 K."""
    atoms, look = crystal("Cu")[1:], functools.partial(slow_events.sites_of, sites=crystal("Cu"))
    chunks = round(1000 * picoseconds / (slow_events.CHUNK_FRAMES * slow_events.INTERVAL))
    methods = {
        "Verlet": (slow_events.verlet_in_lammps(atoms, step=5.0), slow_events.INTERVAL),
        "before": slow_events.learned(first, atoms),
        "after": slow_events.learned(mended, atoms),
    }
    for name, (advance, interval) in methods.items():
        seen = slow_events.run(folder / f"hops-{name}.npz", advance, atoms, 1000, chunks, look)
        rate = slow_events.hop_rate(seen, interval)
        record("mending", f"hops {name}", {"ps": len(seen) * interval / 1000, "rate": rate})
        print(f"hops, {name}: {rate} per ns", flush=True)


def main() -> None:
    """Run the cases that are asked for."""
    parser = options(__doc__, "mending", 10_000.0, only=False)
    names = [*(f"{element} {name}" for element in METALS for name in CASES), "hops"]
    parser.add_argument("--only", nargs="*", choices=names, default=names, metavar="NAME")
    arguments = parser.parse_args()
    paths = [str(Path(__file__).resolve().parent), os.environ.get("PYTHONPATH", "")]
    os.environ["PYTHONPATH"] = os.pathsep.join(paths)
    for name in arguments.only:
        element, _, case = ("Cu vacancy" if name == "hops" else name).partition(" ")
        folder = arguments.dir.resolve() / element
        model = first_model(folder, element)
        run_case(folder / case, element, case, model)
        if name == "hops":
            hops(folder, model, Path(read_run(folder / case).mends[-1].model), arguments.ps)


if __name__ == "__main__":
    main()
