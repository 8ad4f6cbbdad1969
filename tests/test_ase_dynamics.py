"""The ASE classes: ensembles on free particles, and everyday use on aluminium."""

import sys

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.constraints import FixAtoms, FixBondLength, FixCom
from support.leapfrog import Leapfrog
from support.metal import STEP, CountingEMT
from support.networks import aluminium, thermal_request
from support.springs import crystal

from ipi_symplectic import InputError, ModelError, SolverSettings, load_model
from ipi_symplectic.ase import SymplecticBussi, SymplecticLangevin, SymplecticNVE
from ipi_symplectic.data.dataset import read_dataset
from ipi_symplectic.launch.simulation import Drivers, Dynamics, last_state, simulate

THERMOSTATS = {
    SymplecticLangevin: {"friction": 0.01 / units.fs},
    SymplecticBussi: {"taut": 100 * units.fs},
}


@pytest.fixture(scope="module")
def model():
    return load_model("al-emt-30fs")


@pytest.fixture
def atoms():
    atoms = aluminium()
    request = thermal_request(atoms)
    atoms.positions, atoms.calc = request.positions, CountingEMT()
    atoms.set_momenta(request.momenta)
    return atoms


def test_trajectory_log_and_observers_with_a_lazy_calculator(atoms, model, tmp_path):
    files = {"trajectory": str(tmp_path / "md.traj"), "logfile": str(tmp_path / "md.log")}
    with SymplecticNVE(atoms, STEP, model, audit=0, loginterval=10, **files) as dynamics:
        seen = []
        dynamics.attach(lambda: seen.append(dynamics.nsteps), 20)
        dynamics.run(40)
    energies = [frame.get_total_energy() for frame in ase.io.read(tmp_path / "md.traj", ":")]
    assert seen == [0, 20, 40] and atoms.calc.calls == len(energies) == 5
    assert np.ptp(energies) / len(atoms) < 1e-3
    assert (tmp_path / "md.log").read_text().splitlines()[-1].startswith("1.2000")


@pytest.mark.parametrize("kind", THERMOSTATS)
def test_heat_makes_up_the_conserved_quantity(atoms, model, kind):
    rng, start = np.random.default_rng(0), atoms.get_total_energy()
    dynamics = kind(atoms, STEP, model, temperature_K=650, rng=rng, **THERMOSTATS[kind])
    dynamics.run(30)
    assert dynamics.heat / len(atoms) < -0.03
    assert abs(atoms.get_total_energy() + dynamics.heat - start) / len(atoms) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("kind", THERMOSTATS)
def test_thermostats_sample_the_canonical_kinetic_energy(model, kind):
    """The thermostat alone, as the step is the identity for the momenta of free atoms."""
    gas = Atoms("Al4", 20 * np.eye(4, 3), momenta=np.eye(4, 3), constraint=FixCom())
    dynamics = kind(
        gas, STEP, model, temperature_K=300, rng=np.random.default_rng(1), **THERMOSTATS[kind]
    )
    momenta, energies = gas.get_momenta() - gas.get_momenta().mean(axis=0), []
    for _ in range(40_000):
        momenta = dynamics._thermostat(momenta)
        energies.append(np.sum(momenta**2 / dynamics.masses) / (2 * units.kB * 300))
    assert (np.mean(energies), np.var(energies)) == pytest.approx((4.5, 4.5), rel=0.06)


@pytest.mark.parametrize("kind", THERMOSTATS)
def test_the_setters_of_ase_reach_the_thermostat_and_the_trajectory(atoms, model, kind, tmp_path):
    options = {"rng": np.random.default_rng(0), "trajectory": tmp_path / "md.traj"}
    dynamics = kind(atoms, STEP, model, temperature_K=100, **THERMOSTATS[kind], **options)
    dynamics.set_temperature(temperature_K=700)
    if kind is SymplecticLangevin:
        dynamics.set_friction(np.full((len(atoms), 1), 1 / units.fs))
    else:
        dynamics.set_taut(units.fs)
    dynamics.run(1)
    assert atoms.get_temperature() == pytest.approx(700, rel=0.3)
    assert (dynamics.temp, dynamics.transferred_energy) == (700 * units.kB, -dynamics.heat)
    with ase.io.Trajectory(tmp_path / "md.traj") as written:
        assert written.description["temperature_K"] == 700
    with pytest.raises(InputError, match="must not be negative"):
        dynamics.set_temperature(temperature_K=-1)
    dynamics.set_timestep(STEP / 2)
    with pytest.raises(ModelError, match="got 15 fs"):
        dynamics.run(1)


def test_langevin_can_hold_the_centre_of_mass(atoms, model):
    centre, friction = atoms.get_center_of_mass(), THERMOSTATS[SymplecticLangevin]
    SymplecticLangevin(atoms, STEP, model, temperature_K=300, fixcm=True, **friction).run(5)
    np.testing.assert_allclose(atoms.get_center_of_mass(), centre, atol=1e-12)


def test_the_native_step_and_its_checks_need_no_torch(processes):
    code = (
        "import sys, ase.build, ase.calculators.emt, ase.units, ipi_symplectic.ase as md\n"
        "atoms = ase.build.bulk('Al', cubic=True)\n"
        "atoms.calc = ase.calculators.emt.EMT()\n"
        "md.SymplecticNVE(atoms, 30 * ase.units.fs, 'al-emt-30fs', audit=1, harvest='h').run(1)\n"
        "assert 'torch' not in sys.modules"
    )
    processes.start(sys.executable, "-c", code, env={"CUDA_VISIBLE_DEVICES": ""}).finish()


def test_constraints_and_refusals(atoms, model):
    atoms.set_constraint(FixAtoms([0, 5]))
    before = atoms.positions.copy()
    SymplecticNVE(atoms, STEP, model, settings=SolverSettings(tolerance=1e-4)).run(2)
    assert np.flatnonzero((atoms.positions == before).all(axis=1)).tolist() == [0, 5]
    with pytest.raises(ModelError, match="time step of 30 fs, got 305"):
        SymplecticNVE(atoms, 30, model).run(1)
    atoms.set_constraint(FixBondLength(0, 1))
    with pytest.raises(InputError, match="FixBondLength"):
        SymplecticNVE(atoms, STEP, model)


@pytest.mark.slow
def test_nve_agrees_with_ipi(atoms, tmp_path):
    dynamics = Dynamics(30.0, 20, symplectic={"tolerance": 1e-9}, energies=False, fixcom=False)
    atoms.set_masses(atoms.get_masses())
    simulate(tmp_path, atoms, dynamics, Drivers("al-emt-30fs", dtype="float64"))
    model = load_model("al-emt-30fs", dtype="float64")
    SymplecticNVE(atoms, STEP, model, settings=SolverSettings(tolerance=1e-9)).run(20)
    np.testing.assert_allclose(last_state(tmp_path).positions, atoms.positions, atol=1e-5)
    np.testing.assert_allclose(last_state(tmp_path).get_momenta(), atoms.get_momenta(), atol=1e-4)


def test_a_repeat_is_so_many_steps_in_ase_and_through_ipi(atoms, model, tmp_path):
    repeated = atoms.copy()
    dynamics = Dynamics(150.0, 2, symplectic={"repeat": 5}, fixcom=False, energies=False)
    simulate(tmp_path, atoms, dynamics, Drivers("al-emt-30fs"))
    SymplecticNVE(repeated, 5 * STEP, model, repeat=5).run(2)
    SymplecticNVE(atoms, STEP, model).run(10)
    for other in (repeated, last_state(tmp_path)):
        np.testing.assert_allclose(other.positions, atoms.positions, atol=1e-4)


def test_the_audit_of_a_repeat_finds_the_error_of_one_step(atoms, model, tmp_path):
    dynamics = SymplecticNVE(atoms, 10 * STEP, model, repeat=10, audit=1, harvest=tmp_path)
    dynamics.run(1)
    assert 0.01 < dynamics.tally.error < 0.03 and not dynamics.tally.poor_audits
    harvest = read_dataset(tmp_path)
    assert harvest.timestep == 30 and len(harvest.trajectories) == 10


@pytest.mark.parametrize("kind", THERMOSTATS)
def test_a_thermostat_follows_masses_that_change_between_steps(kind):
    def run(first_masses):
        atoms = crystal()
        atoms.set_momenta(np.arange(12.0).reshape(4, 3) / 10)
        atoms.set_masses(first_masses)
        bath = {"temperature_K": 300, "rng": np.random.default_rng(0), **THERMOSTATS[kind]}
        dynamics = kind(atoms, 3 * units.fs, Leapfrog(), **bath)
        atoms.set_masses([10, 20, 30, 40])
        dynamics.run(5)
        return [*atoms.get_momenta().flat, dynamics.heat]

    assert run([40, 30, 20, 10]) == run([10, 20, 30, 40])


def test_an_endless_repeat_is_refused_at_once(atoms, model):
    with pytest.raises(InputError, match="repeat may be at most 100,000"):
        SymplecticNVE(atoms, 10**15 * STEP, model, repeat=10**15)
