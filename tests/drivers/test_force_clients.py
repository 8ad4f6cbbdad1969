"""Potentials from other programs and from our own driver, beside a learned step."""

import importlib.util
import sys

import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from support import ipi_inputs
from support.processes import read_properties, script, wait_until
from support.socket_runs import TRAJECTORIES, crystal, free_port, learned, tcp_socket

from ipi_symplectic import InputError
from ipi_symplectic.drivers.forces import Forces
from ipi_symplectic.io.frames import complete_frames
from ipi_symplectic.potentials.guard import Guard

ASE_CLIENT = """
import sys, ase.io
from ase.calculators.emt import EMT
from ase.calculators.socketio import SocketClient
atoms = ase.io.read("atoms.xyz")
atoms.calc = EMT()
SocketClient("127.0.0.1", int(sys.argv[1])).run(atoms, use_stress=True)
"""
LAMMPS = """
units metal
atom_modify map yes
lattice fcc 4.05
region box block 0 1 0 1 0 1
create_box 1 box
create_atoms 1 box
mass 1 26.98
pair_style lj/cut 6.0
pair_coeff 1 1 0.2 2.6
pair_modify shift yes
neigh_modify delay 0 every 1
fix 1 all ipi 127.0.0.1 {port}
run 1000000
"""


def start(processes, model, sockets, atoms):
    """Run a system for each potential, named for it, and return when all sockets are open."""
    systems = "".join(
        ipi_inputs.system(learned(), atoms, prefix=name).replace("'potential'", f"'{name}'")
        for name in sockets
    )
    # i-PI opens them in order, so the stepper's file is the last sign.
    forcefields = "".join(sockets.values()) + ipi_inputs.socket()
    columns = ("step", "potential{electronvolt}", "virial_md{ev/ang3}")
    text = ipi_inputs.simulation(systems, forcefields, 4, 2, columns, outputs=TRAJECTORIES)
    ipi = processes.ipi(text)
    processes.driver("stepper", "--model", model)
    wait_until(lambda: not ipi.running or any(processes.sockets.glob("*stepper")), "the sockets")
    return ipi


def frames_and_columns(processes, name):
    frames = list(complete_frames(processes.folder / f"{name}_run.q_0.xyz"))[::2]
    assert len(frames) == 3 and np.abs(frames[2].positions - frames[0].positions).max() > 0.05
    return frames, read_properties(processes.folder / f"{name}_run.out")


@pytest.mark.slow
def test_ase_the_py_driver_and_ours(processes, model):
    atoms, port = crystal(), free_port()
    atoms.set_cell(atoms.cell @ [[1, 0, 0], [0.04, 1, 0], [0.02, -0.03, 1]], scale_atoms=True)
    atoms.set_cell(atoms.cell.standard_form()[0], scale_atoms=True)
    atoms.write(processes.folder / "atoms.xyz")
    Atoms(atoms.numbers, atoms.positions).write(processes.folder / "bare.xyz", format="xyz")
    sockets = {
        "ase": tcp_socket("ase", port),
        "harmonic": ipi_inputs.socket("harmonic"),
        "ours": ipi_inputs.socket("ours").replace("'unix'", "'shm'"),
    }
    ipi = start(processes, model, sockets, atoms)
    processes.start(sys.executable, "-c", ASE_CLIENT, port)
    processes.py_driver("harmonic", "-m", "harmonic", "-o", "0.001")
    ours = processes.driver(
        "ours",
        "--shm",
        "--calculator=emt",
        "--template=bare.xyz",
        env={"PYTHONPROFILEIMPORTTIME": "1"},
    )
    ipi.finish()
    assert "requests answered: 3" in ours.finish()
    # A failed attempt to import torch itself is listed too, so look for a part of it.
    assert " ase.calculators.emt" in ours.output and " torch._C" not in ours.output

    for name in ("ase", "ours"):
        frames, columns = frames_and_columns(processes, name)
        energies = [EMT().get_potential_energy(frame) for frame in frames]
        np.testing.assert_allclose(columns["potential"], energies, atol=2e-4)
        stresses = np.array([EMT().get_stress(frame) for frame in frames])[:, [0, 1, 2, 5, 4, 3]]
        np.testing.assert_allclose(columns["virial_md"], -stresses, atol=1e-5)
    frames, columns = frames_and_columns(processes, "harmonic")
    squares = [np.square(frame.positions / units.Bohr).sum() for frame in frames]
    np.testing.assert_allclose(columns["potential"], 0.0005 * units.Ha * np.array(squares), 1e-4)


@pytest.mark.skipif(not importlib.util.find_spec("lammps.core"), reason="needs LAMMPS")
@pytest.mark.slow
def test_lammps_fix_ipi(processes, model):
    port = free_port()
    (processes.folder / "in.lammps").write_text(LAMMPS.format(port=port))
    ipi = start(processes, model, {"lammps": tcp_socket("lammps", port)}, crystal())
    lammps = processes.start(*script("lmp"), "-in", "in.lammps")
    wait_until(lambda: not (ipi.running and lammps.running), lambda: lammps.output)
    assert "i-pi" in lammps.output.lower() or not ipi.running, lammps.output
    ipi.finish()
    frames, columns = frames_and_columns(processes, "lammps")
    potential = LennardJones(epsilon=0.2, sigma=2.6, rc=6.0)
    energies = [potential.get_potential_energy(frame) for frame in frames]
    np.testing.assert_allclose(columns["potential"], energies, rtol=2e-4)


def evaluate(calculator, atoms):
    cells = np.array([atoms.cell.complete().T]) / units.Bohr
    service = Forces(Guard(calculator), atoms)
    return service(cells, atoms.positions[None] / units.Bohr)[0]


@pytest.mark.parametrize("pbc", [True, False])
def test_forces_and_virial_are_derivatives_of_the_energy(pbc):
    atoms = crystal()
    atoms.pbc = pbc
    answer, step = evaluate(EMT(), atoms), 1e-5
    moved, strained = atoms.copy(), atoms.copy()
    moved.positions[1, 2] += step * units.Bohr
    strained.set_cell(atoms.cell @ [[1, step, 0], [0, 1, 0], [0, 0, 1 + step]], scale_atoms=True)
    slopes = [(evaluate(EMT(), x).energy - answer.energy) / step for x in (moved, strained)]
    assert -slopes[0] == pytest.approx(answer.forces[1, 2], rel=2e-3)
    assert -slopes[1] == pytest.approx(answer.virial[0, 1] + answer.virial[2, 2], rel=2e-3)


class Level(Calculator):
    """Has no stress."""

    implemented_properties = ["energy", "forces"]

    def calculate(self, atoms, *arguments):
        self.results = {"energy": self.parameters.energy, "forces": np.zeros((len(atoms), 3))}


def test_an_unknown_virial_is_not_passed_off_as_zero(caplog):
    assert np.isnan(evaluate(Level(energy=1.0), crystal()).virial).all()
    assert "no stress" in caplog.text


def test_nan_from_a_calculator_is_an_error():
    with pytest.raises(InputError, match="NaN"):
        evaluate(Level(energy=np.nan), crystal())
