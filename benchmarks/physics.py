"""The physics of the aluminium models through i-PI, against EMT itself.

python benchmarks/physics.py [drift] [explicit] [phases] [pressure] [verlet] [metropolis] [fixed]

Each takes minutes, but verlet, the reference of pressure, takes an hour.
"""

import argparse
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk, fcc110
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.md.verlet import VelocityVerlet
from record import record
from systems import ALUMINIUM, EXPLICIT, crystal, thermalised

from ipi_symplectic import load_model
from ipi_symplectic.analysis.report import DRIFT, energy_drift, format_table, summarise
from ipi_symplectic.analysis.statistics import block_average, drift
from ipi_symplectic.ase import SymplecticNVE
from ipi_symplectic.io.outputs import Run, read_run
from ipi_symplectic.launch.simulation import Drivers, Dynamics, RunError, simulate
from ipi_symplectic.models.interface import Model
from ipi_symplectic.units import FS, GPA, KB

ALL_PHASES = "al-emt-20fs"
#: The lattice constant in Å from which each state starts, by its K and GPa.
_STATES = {(300, 0): 4.011, (300, 2): 3.945, (700, 0): 4.04, (700, 2): 3.965}
#: The time in fs that a run at constant pressure gets to settle.
_SETTLING = 4000.0


def run(
    folder: Path, atoms: Atoms, dynamics: Dynamics, skip: float = 0.0, model: str = ALUMINIUM
) -> Run:
    """Run with EMT, and with the model unless the steps are ordinary ones."""
    drivers = Drivers(None if dynamics.symplectic is None else model, "emt")
    try:
        simulate(folder, atoms, dynamics, drivers, folder.name)
    except RunError as error:
        print(f"{folder.name} stopped early: {error}")
    return read_run(folder, skip)


def measure_drift(folder: Path, model: Model) -> dict:
    """108 atoms at 300 K for 100 ps, with default settings and with the direct model alone."""
    atoms = thermalised(crystal(), model)
    runs = {
        f"{name} {ensemble.upper()}": run(
            folder / f"{name}-{ensemble}", atoms, Dynamics(30.0, 3334, ensemble, options, stride=11)
        )
        for name, options in {
            "symplectic": {},
            "direct": {"iterations": 0, "audit": 0, "on_failure": "warn"},
        }.items()
        for ensemble in ("nve", "nvt")
    }
    return {name: summary.rows for name, summary in summarise(runs).items()}


def measure_explicit(folder: Path, _: Model) -> dict:
    """The drift and the audited error of the explicit model, for 108 atoms at constant energy."""
    model, table = load_model(EXPLICIT), {}
    for kelvin, picoseconds, lattice in ((300, 150, 4.03), (520, 900, 4.05)):
        steps = round(picoseconds / 0.3)
        options = {"repeat": 10}
        dynamics = Dynamics(300.0, steps, "nve", options, stride=steps // 250)
        atoms = thermalised(crystal(lattice=lattice), model, kelvin)
        result = run(folder / f"explicit-{kelvin}K", atoms, dynamics, 0.0, EXPLICIT)
        table[f"{kelvin} K"] = summarise({"explicit": result})["explicit"].rows
        audited = Dynamics(30.0, 400, "nvt", {"audit": 40}, kelvin, energies=False)
        result = run(folder / f"explicit-audits-{kelvin}K", atoms, audited, 0.0, EXPLICIT)
        table[f"{kelvin} K, audits"] = summarise({"explicit": result})["explicit"].rows
    return table


def measure_phases(folder: Path, _: Model) -> dict:
    """The drift and the audited error of ``al-emt-20fs`` in a hot crystal, a melt and a slab."""
    model, table = load_model(ALL_PHASES), {}
    loose = bulk("Al", "sc", a=2.63).repeat(5)
    loose.rattle(0.15, seed=1)
    slab = fcc110("Al", (3, 4, 10), a=4.05, vacuum=6.0, periodic=True)
    states = {
        "crystal": (crystal(lattice=4.075), 700.0, 600),
        "melt": (loose, 1000.0, 100),
        "slab": (slab, 500.0, 100),
    }
    for name, (atoms, kelvin, picoseconds) in states.items():
        steps = 50 * picoseconds
        dynamics = Dynamics(20.0, steps, "nvt", {"audit": steps // 10}, kelvin, stride=steps // 500)
        atoms = thermalised(atoms, model, kelvin)
        result = run(folder / f"phases-{name}", atoms, dynamics, 2000.0, ALL_PHASES)
        table[f"{name}, {kelvin:g} K"] = summarise({name: result})[name].rows
    return table


def breathe(
    folder: Path, state: tuple[int, int], picoseconds: float, model: str, **settings: object
) -> dict:
    """Return the volume, the compressibility and the drift of 108 atoms at constant pressure."""
    (kelvin, gigapascal), atoms = state, crystal(lattice=_STATES[state])
    dynamics = Dynamics(30.0, 1, "npt", temperature=kelvin, pressure=gigapascal, stride=5)
    dynamics = replace(dynamics, thermostat="langevin", thermostat_tau=500.0, piston_tau=100.0)
    dynamics = replace(dynamics, **settings)
    steps = math.ceil((1000 * picoseconds + _SETTLING) / dynamics.timestep)
    place = folder.with_name(f"{folder.name}-{kelvin}K-{gigapascal}GPa")
    result = run(place, atoms, replace(dynamics, steps=steps), _SETTLING, model)
    _, volume = result.series["volume"]
    softness = (volume - volume.mean()) ** 2 / (KB * kelvin * volume.mean()) * GPA
    return {
        "volume (Å³/atom)": block_average(volume / len(atoms), 15),
        "compressibility (1/TPa)": block_average(1000 * softness, 15),
        DRIFT: energy_drift(result),
    }


def measure_pressure(folder: Path, _: Model) -> dict:
    """Each way to drive a barostat. Hot states fluctuate more, and run for longer."""
    action, table = {"symplectic": {"virial": "action"}, "energy_stride": 30}, {}
    methods = {
        "action": (ALUMINIUM, action, _STATES),
        "explicit": (EXPLICIT, action, [(300, 0), (700, 0)]),
        "flexible": (ALUMINIUM, action | {"barostat": "flexible"}, [(300, 0)]),
        "potential": (ALUMINIUM, {"symplectic": {"virial": "potential"}}, [(300, 0)]),
    }
    for name, (model, settings, states) in methods.items():
        for state in states:
            length = {300: 120, 700: 240}[state[0]]
            found = breathe(folder / name, state, length, model, **settings)
            table["{} K, {} GPa: ".format(*state) + name] = found
    return table


def measure_verlet(folder: Path, _: Model) -> dict:
    """The same states with small steps on EMT."""
    small = {"timestep": 2.5, "symplectic": None, "stride": 20, "safe_stride": 100}
    return {
        "{} K, {} GPa".format(*state): breathe(
            folder / "Verlet", state, {300: 30, 700: 120}[state[0]], ALUMINIUM, **small
        )
        for state in _STATES
    }


def measure_metropolis(folder: Path, model: Model) -> dict:
    """The share of accepted tests, one in 5 steps, against the number of atoms."""
    dynamics = Dynamics(30.0, 750, "nvt", {"metropolis": 5}, thermostat="langevin", stride=750)
    dynamics = replace(dynamics, properties=["symplectic_acceptance"])
    table = {}
    for cells in (2, 3, 4, 6):
        atoms = thermalised(crystal(cells), model)
        columns = run(folder / f"metropolis-{len(atoms)}", atoms, dynamics).columns
        table[f"{len(atoms)} atoms"] = {"acceptance": float(columns["symplectic_acceptance"][-1])}
    return table


def measure_fixed(folder: Path, model: Model) -> dict:
    """The error of one step, and the drift over 30 ps, with two of six atomic layers fixed."""
    table = {}
    layers = np.rint(crystal().positions[:, 2] / 2.01).astype(int)
    for name, held in {"all free": layers < 0, "two layers fixed": layers < 2}.items():
        atoms = crystal()
        atoms.set_constraint(FixAtoms(mask=held))
        atoms = thermalised(atoms, model)
        atoms.calc, dynamics = EMT(), SymplecticNVE(atoms, 30 * FS, model)
        errors, changes, energies = [], [], []
        for block in range(100):
            exact = atoms.copy()
            exact.calc, before = EMT(), atoms.get_momenta()
            dynamics.run(1)
            if block % 10 == 0:
                VelocityVerlet(exact, 2.5 * FS).run(12)
                errors.append(atoms.get_momenta() - exact.get_momenta())
                changes.append(exact.get_momenta() - before)
            dynamics.run(9)
            energies.append(1000 * atoms.get_total_energy() / len(atoms))
        shells = {
            "next to those layers": np.isin(layers, (2, 5)),
            "beyond": np.isin(layers, (3, 4)),
        }
        table[name] = {
            f"Δp error {place} (%)": float(
                100 * np.std(np.array(errors)[:, chosen]) / np.std(np.array(changes)[:, chosen])
            )
            for place, chosen in shells.items()
        } | {"drift (meV/atom/ps)": drift(0.3 * np.arange(100), np.array(energies))}
    return table


if __name__ == "__main__":
    measures = {
        "drift": measure_drift,
        "explicit": measure_explicit,
        "phases": measure_phases,
        "pressure": measure_pressure,
        "verlet": measure_verlet,
        "metropolis": measure_metropolis,
        "fixed": measure_fixed,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measures", nargs="*", help=f"{', '.join(measures)} (default: all)")
    parser.add_argument("--dir", type=Path, default=Path("work/physics"), help="runs resume here")
    arguments = parser.parse_args()
    if unknown := set(arguments.measures) - set(measures):
        parser.error(f"there is no measure {unknown.pop()}")
    for each in arguments.measures or measures:
        found = measures[each](arguments.dir, load_model(ALUMINIUM))
        print(format_table(found), end="\n\n", flush=True)
        record("physics", each, found)
