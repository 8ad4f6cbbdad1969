"""Runs whose true potential differs on purpose from the one that their model learned."""

import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.stress import voigt_6_to_full_3x3_stress

from ipi_symplectic import Drivers, Dynamics, InputError, mean_bias, read_run
from ipi_symplectic.analysis.reweighting import bias_of
from ipi_symplectic.analysis.statistics import Estimate, block_average
from ipi_symplectic.io.run import Run
from ipi_symplectic.lammps.export import export_for_lammps
from ipi_symplectic.launch.input_writer import write_input
from ipi_symplectic.launch.launcher import launch
from ipi_symplectic.potentials.array_calculator import ArrayCalculator
from ipi_symplectic.units import KB

#: The true potential is this many times as strong as the learned one.
STRONGER = 1.1
#: In i-PI, its lengths are also this many times as large.
LONGER = 1.003
GLE = '<thermostat mode="gle"><A shape="(2,2)">[3e-4, 3e-4, -3e-4, 5e-4]</A>{}</thermostat>'
CELL = '<h0 shape="(3,3)" units="angstrom">[8.05, 0, 0, 0, 8.05, 0, 0, 0, 8.05]</h0></barostat>'
STRESS = '<stress shape="(3,3)">[0, 0, 0, 0, 0, 0, 0, 0, 0]</stress></ensemble>'
ARGON = """
units metal
lattice fcc 5.35
region box block 0 2 0 2 0 2
create_box 1 box
create_atoms 1 box
mass 1 39.948
pair_style lj/cut 10.0
pair_modify shift yes
pair_coeff 1 1 {epsilon} 3.4
velocity all create 120 1 dist gaussian
{step}
fix heat all {thermostat}
thermo_style custom step temp pe econserve
thermo {stride}
run {steps}
"""


class Planted(ArrayCalculator):
    """EMT, stronger and stretched."""

    def __init__(self) -> None:
        super().__init__()
        self._emt = EMT()

    def evaluate(self, atoms: Atoms) -> tuple[float, np.ndarray, np.ndarray]:
        shrunk = Atoms(atoms.numbers, atoms.positions / LONGER, cell=atoms.cell / LONGER, pbc=True)
        shrunk.calc = self._emt
        virial = -shrunk.get_volume() * voigt_6_to_full_3x3_stress(shrunk.get_stress())
        energy, forces = shrunk.get_potential_energy(), shrunk.get_forces() / LONGER
        return STRONGER * energy, STRONGER * forces, STRONGER * virial


def compared(run: Run, exact: Run, name: str, kelvin: float, unit: float) -> dict[str, object]:
    """Return the bias of a property against an exact run, and its estimate."""
    own, true = (block_average(each.columns[name], 32) for each in (run, exact))
    measured = Estimate(own.value - true.value, float(np.hypot(own.error, true.error)))
    try:
        estimate, given = mean_bias(run, name), "yes"
    except InputError:
        given, conserved = "no", run.columns["conserved"] / (KB * kelvin)
        try:
            estimate = bias_of(run.columns[name], conserved)
        except InputError:
            estimate = Estimate(np.nan, np.nan)
    return {"measured": measured.scaled(unit), "estimated": estimate.scaled(unit), "given": given}


def ipi_run(folder: Path, dynamics: Dynamics, edits: dict[str, str], explicit: bool = True) -> Run:
    """Run 32 atoms of aluminium, with some patterns of the input replaced."""
    atoms = bulk("Al", a=4.025, cubic=True).repeat(2)
    if not (folder / "done").exists():
        folder.mkdir(parents=True, exist_ok=True)
        path = write_input(folder, atoms, dynamics)
        for pattern, text in edits.items():
            path.write_text(re.sub(pattern, text, path.read_text(), count=1, flags=re.DOTALL))
        model = "al-emt-30fs-explicit" if explicit else "al-emt-30fs"
        launch(path, Drivers(model, "bias_planted:Planted", template=atoms), folder)
        (folder / "done").touch()
    return read_run(folder, skip=2000.0)


def in_ipi(folder: Path) -> dict[str, dict[str, object]]:
    """The exact runs are those with a Metropolis test."""
    os.environ["PYTHONPATH"] = os.pathsep.join(sys.path)
    nvt = Dynamics(30.0, 4000, "nvt", {}, thermostat="langevin", thermostat_tau=60.0, stride=8)
    npt = replace(nvt, ensemble="npt", barostat_tau=600.0, piston_tau=100.0)
    action, bath = replace(npt, symplectic={"virial": "action"}), "<thermostat.*?</thermostat>"
    cold = '<C shape="(2,2)" units="kelvin">[300, 0, 0, 150]</C>'
    fixed = {mode: (replace(nvt, thermostat=mode), {}) for mode in ("langevin", "svr", "ffl")}
    fixed |= {mode: (replace(nvt, thermostat=mode), {}) for mode in ("pile_l", "pile_g")}
    fixed["gle"] = nvt, {bath: GLE.format("")}
    fixed["gle with <C>"] = nvt, {bath: GLE.format(cold)}
    fixed["<repeat> 2"] = (
        replace(nvt, timestep=60.0, steps=2000, stride=4, symplectic={"repeat": 2}),
        {},
    )
    fixed["<iterations> 0"] = (
        replace(
            nvt,
            symplectic={"iterations": 0, "audit": 0, "on_failure": "warn"},
            thermostat_tau=200.0,
        ),
        {},
    )
    moving = {
        "isotropic, action": (action, {}),
        "flexible, action": (replace(action, barostat="flexible"), {}),
        "anisotropic, action": (
            replace(action, barostat="anisotropic"),
            {"</barostat>": CELL, "</ensemble>": STRESS, '"npt"': '"nst"'},
        ),
        "isotropic, potential": (replace(npt, steps=3000, symplectic={"virial": "potential"}), {}),
        "stochastic-rescaling": (
            replace(npt, steps=3000, barostat="stochastic-rescaling", barostat_tau=150.0),
            {},
        ),
    }
    found = {}
    for cases, base, name, unit, label in (
        (fixed, nvt, "potential", 1000 / 32, "potential (meV/atom)"),
        (moving, action, "volume", 1 / 32, "volume (Å³/atom)"),
    ):
        tested = replace(base, steps=8000, symplectic={**base.symplectic, "metropolis": 4})
        exact = ipi_run(folder / f"exact-{name}", tested, {})
        for case, (dynamics, edits) in cases.items():
            place = folder / "-".join(re.findall(r"\w+", case))
            run = ipi_run(place, dynamics, edits, "iterations" not in case)
            found[case] = {"of": label} | compared(run, exact, name, 300.0, unit)
    return found


def lammps_run(folder: Path, step: str, thermostat: str, timestep: float, time: float) -> Run:
    """Run 32 atoms of solid argon at 60 K; the times are in ps."""
    if not (folder / "done").exists():
        folder.mkdir(parents=True, exist_ok=True)
        text = ARGON.format(
            epsilon=STRONGER * 0.0103,
            step=f"timestep {timestep}\n{step}",
            thermostat=thermostat,
            stride=round(0.8 / timestep),
            steps=round(time / timestep),
        )
        (folder / "in.argon").write_text(text)
        libraries = {"LD_LIBRARY_PATH": f"{sys.prefix}/lib"}
        command = ["lmp", "-in", "in.argon", "-screen", "none"]
        subprocess.run(command, cwd=folder, env=os.environ | libraries, check=True)
        (folder / "done").touch()
    return read_run(folder / "log.lammps", skip=10_000.0)


def in_lammps(folder: Path) -> dict[str, dict[str, object]]:
    """The exact run has small Verlet steps. Long ones have a bias of their own, and are cheap."""
    folder.mkdir(parents=True, exist_ok=True)
    plugin, model = (folder.resolve() / name for name in ("symplecticplugin.so", "argon.lammps"))
    if not plugin.exists():
        build = [sys.executable, "-m", "ipi_symplectic", "lammps", "build", "-o", plugin]
        subprocess.run(build, check=True)
    export_for_lammps("argon-lj-16fs", model)
    verlet, learned = (
        "fix step all nve",
        f"plugin load {plugin}\nfix step all symplectic {model} Ar",
    )
    thermostats = {
        "temp/csvr": "temp/csvr 60 60 0.2 1",
        "temp/csld": "temp/csld 60 60 0.4 1",
        "temp/berendsen": "temp/berendsen 60 60 0.2",
        "temp/rescale": "temp/rescale 10 60 60 1 1",
    }
    exact, found = lammps_run(folder / "exact", verlet, thermostats["temp/csvr"], 0.008, 1600), {}
    for name, thermostat in thermostats.items():
        run = lammps_run(folder / name.replace("/", "-"), learned, thermostat, 0.016, 400)
        found[name] = {"of": "potential (meV/atom)"}
        found[name] |= compared(run, exact, "potential", 60.0, 1000 / 32)
    return found
