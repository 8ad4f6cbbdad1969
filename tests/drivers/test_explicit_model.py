"""The shipped explicit model through the stock i-PI and the driver, and in ASE, judged by EMT."""

import re

import numpy as np
import pytest
from ase.constraints import FixAtoms
from support import ipi_inputs as xml
from support.metal import STEP, warm
from support.processes import Processes, read_properties
from support.socket_runs import TRAJECTORIES, learned

from ipi_symplectic import SolverError, Status
from ipi_symplectic.ase import SymplecticNVE
from ipi_symplectic.data.dataset import read_dataset
from ipi_symplectic.io.frames import complete_frames

MODEL, STEPS = "al-emt-30fs-explicit", 20
CHECKS = ("iterations", "residual", "failures", "fallbacks", "acceptance", "novelty")
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("explicit")]


def with_a_shot():
    """Atom 5 flies at a neighbour with 8 eV."""
    atoms = warm()
    towards = atoms.get_distance(5, 4, mic=True, vector=True)
    atoms.arrays["momenta"][5] = np.sqrt(2 * 27 * 8) * towards / np.linalg.norm(towards)
    return atoms


def motion(ensemble, baths, options, extra=""):
    return xml.motion(ensemble, baths, options, "forcefield='stepper'", 30, extra)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """One run with a system for each use, since starting the processes costs more than it does."""
    direct, piston = "<iterations>0</iterations>", xml.thermostat() + xml.barostat(tau=800)
    systems = {
        "nve": (learned("", audits=""), warm()),
        "direct": (learned(direct), warm()),
        "npt": (motion("npt", piston, direct + "<virial>action</virial>"), warm(lattice=4.05)),
        "mc": (motion("nvt", xml.thermostat(), direct + "<metropolis>1</metropolis>"), warm()),
        "fixed": (motion("nve", "", "", "<fixcom>false</fixcom><fixatoms>[3]</fixatoms>"), warm()),
        "shot": (learned("<on_failure>verlet</on_failure><harvest>kept</harvest>"), with_a_shot()),
    }
    text = xml.simulation(
        "".join(xml.system(*system, prefix=name) for name, system in systems.items()),
        xml.socket() + xml.socket("potential"),
        STEPS,
        stride=2,
        properties=(*xml.PROPERTIES, *(f"symplectic_{name}" for name in CHECKS)),
        outputs=TRAJECTORIES,
    )
    with Processes(tmp_path_factory.mktemp("explicit")) as processes:
        warm().write(processes.folder / "atoms.xyz")
        ipi = processes.ipi(text)
        processes.driver("stepper", "--model", MODEL)
        processes.driver("potential", "--calculator=emt", "--template=atoms.xyz")
        return processes.folder, ipi.finish()


def table(run, name):
    return read_properties(run[0] / f"{name}_run.out")


def positions(run, name):
    return np.array([frame.positions for frame in complete_frames(run[0] / f"{name}_run.q_0.xyz")])


@pytest.mark.parametrize("name", ["nve", "npt", "mc", "fixed"])
def test_it_conserves_the_true_energy_with_one_evaluation_and_no_residual(run, name):
    columns = table(run, name)
    assert np.ptp(columns["conserved"]) < 0.15 * np.ptp(columns["potential"])
    assert (columns["symplectic_iterations"][1:] == 1).all()
    assert not columns["symplectic_residual"].any() and not columns["symplectic_failures"].any()
    assert 0.3 < columns["symplectic_novelty"][-1] < 1.6


def test_it_is_its_own_direct_model_and_warns_once_of_the_option(run):
    np.testing.assert_array_equal(positions(run, "direct"), positions(run, "nve"))
    assert run[1].count("the solver's options have no effect") == 1


def test_the_piston_metropolis_and_fixed_atoms_act(run):
    volume = table(run, "npt")["volume"]
    assert volume.min() < 0.99 * volume[0]
    assert table(run, "mc")["symplectic_acceptance"][-1] > 0.6
    moved = np.ptp(positions(run, "fixed"), axis=0).max(axis=1)
    assert np.flatnonzero(moved == 0).tolist() == [3]


def test_a_step_that_it_cannot_vouch_for_falls_back_and_is_harvested(run):
    columns = table(run, "shot")
    fallbacks = columns["symplectic_fallbacks"][-1]
    assert 1 <= fallbacks == len(read_dataset(run[0] / "kept").trajectories)
    assert re.search("failure 1, falling back on <forces>: the model cannot vouch", run[1])
    assert not re.search("guess|solve |solves|S³", run[1])
    assert columns["symplectic_fallbacks"][1] == 2
    assert abs(columns["conserved"][1] - columns["conserved"][0]) < 0.05
    assert np.ptp(columns["conserved"]) < 0.4  # The atom had 8 eV.


def test_in_ase_it_takes_the_same_steps_as_through_ipi(run):
    atoms = warm()
    SymplecticNVE(atoms, 10 * STEP, MODEL, repeat=10).run(STEPS // 10)
    np.testing.assert_allclose(atoms.positions, positions(run, "nve")[-1], atol=2e-3)


def test_in_ase_a_failure_names_the_atom_and_leaves_the_atoms():
    atoms = with_a_shot()
    atoms.set_constraint(FixAtoms([0]))
    before = atoms.positions.copy()
    with pytest.raises(SolverError, match="cannot vouch for this step: atom [45] "):
        SymplecticNVE(atoms, 3 * STEP, MODEL, repeat=3).run(1)
    np.testing.assert_array_equal(atoms.positions, before)
    dynamics = SymplecticNVE(atoms, STEP, MODEL, on_failure="verlet")
    energy = atoms.get_total_energy()
    with pytest.warns(UserWarning):
        dynamics.run(1)
    assert dynamics.result.status is Status.UNTRUSTED and dynamics.tally.fallbacks == 1
    assert atoms.get_total_energy() == pytest.approx(energy, abs=0.1)
