"""Audit, novelty, fallback, harvest and runaway, with a shipped model and its true potential."""

import re

import numpy as np
import pytest
from ase import units
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import LinearCombinationCalculator
from ase.constraints import FixAtoms
from ase.md.verlet import VelocityVerlet
from support.metal import MODEL, STEP, warm

from ipi_symplectic import InputError, ModelError, SolverError, SolverSettings, load_model
from ipi_symplectic.ase import SymplecticLangevin, SymplecticNVE
from ipi_symplectic.data.dataset import read_dataset, triple_gap

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FAILING = SolverSettings(tolerance=1e-12, max_iterations=1)


@pytest.fixture(scope="module")
def model():
    return load_model(MODEL)


def langevin(atoms, model, temperature=300, **options):
    bath = {"temperature_K": temperature, "friction": 0.003 / units.fs}
    return SymplecticLangevin(atoms, STEP, model, rng=np.random.default_rng(0), **bath, **options)


def verlet(atoms, steps):
    """Return the atoms after 30 fs of ASE's own dynamics."""
    atoms = atoms.copy()
    atoms.calc = EMT()
    VelocityVerlet(atoms, STEP / steps).run(steps)
    return atoms


def warnings_of(dynamics, steps):
    with pytest.warns(UserWarning) as caught:
        dynamics.run(steps)
    return [str(warning.message) for warning in caught]


def test_an_audit_measures_the_error_and_changes_nothing(model):
    plain, audited = warm(), warm()
    truth = verlet(plain, 40).get_momenta() - plain.get_momenta()
    dynamics = SymplecticNVE(warm(), STEP, model, audit=1)
    dynamics.run(1)
    error = np.linalg.norm(dynamics.result.dp - truth) / np.linalg.norm(truth)
    assert dynamics.tally.error == pytest.approx(error, abs=0.003) and error > 0.01

    langevin(plain, model, audit=0).run(12)
    dynamics = langevin(audited, model, audit=4)
    dynamics.run(12)
    assert (dynamics.tally.audits, plain.calc.calls) == (3, 0)
    np.testing.assert_array_equal(audited.positions, plain.positions)
    np.testing.assert_array_equal(audited.get_momenta(), plain.get_momenta())


def test_a_poor_step_warns_and_a_gross_one_stops(model):
    atoms = warm()
    atoms.calc = LinearCombinationCalculator([EMT()], [1.12])
    atoms.calc = LinearCombinationCalculator([atoms.calc], [1])  # This hides the weight.
    said = warnings_of(SymplecticNVE(atoms, STEP, model, audit=1), 1)
    assert re.match(r"the audit found a Δp error of \d+\.\d%, against 3.2%", said[0])
    assert said[-1].startswith("summary: 1 of 1 audits found an error above")
    atoms.calc, before = LennardJones(sigma=2.6, epsilon=0.01, rc=5), atoms.positions.copy()
    with pytest.raises(ModelError, match="does not follow the calculator"):
        SymplecticNVE(atoms, STEP, model, audit=1).run(1)
    np.testing.assert_array_equal(atoms.positions, before)


def test_a_sum_of_calculators_is_audited_unasked(model):
    atoms = warm()
    atoms.calc = LinearCombinationCalculator([EMT(), EMT()], [0.5, 0.5])
    dynamics = SymplecticNVE(atoms, STEP, model)
    assert "the calculator is 0.5 × EMT + 0.5 × EMT" in warnings_of(dynamics, 2)[0]
    assert dynamics.tally.audits == 2
    atoms.calc = LinearCombinationCalculator([EMT()], [0.8])
    with pytest.raises(ModelError, match="lacks the weight of 0.8"):
        warnings_of(SymplecticNVE(atoms, STEP, model), 1)


def test_novelty_is_quiet_in_range(model):
    dynamics = langevin(warm(temperature=600), model, 600)
    dynamics.run(300)
    assert 0.4 < dynamics.tally.novelty < 1.3 and not dynamics.tally.novel_steps


def test_warnings_return_ever_less_often_and_end_with_their_cause(model):
    atoms = warm(lattice=3.6, temperature=200)
    dynamics = langevin(atoms, model, audit=0, on_failure="warn")
    said = warnings_of(dynamics, 200)
    steps = [int(re.search(r"\(step (\d+)", text)[1]) for text in said if "novelty has" in text]
    assert steps == [10, 60, 160]
    assert sum(text.startswith("the volume is") for text in said) == 3
    assert "the novelty was high in 191 of 200 steps" in said[-1]
    assert "the volume between steps 1 and 199" in said[-1]
    atoms.set_cell(atoms.cell * 4.02 / 3.6, scale_atoms=True)
    dynamics.run(200)
    assert dynamics.tally.novel_steps < 240


@pytest.mark.parametrize("periodic", [True, False])
def test_a_surface_is_new_but_its_vacuum_is_no_fault(model, periodic):
    slab = warm(fcc111("Al", (3, 3, 4), a=4.02, vacuum=7, periodic=periodic))
    said = warnings_of(langevin(slab, model), 30)
    assert len(said) == 2 and said[0].startswith("the novelty has stayed high")


def test_a_stretched_crystal_is_not_taken_for_vacuum(model):
    assert "the volume is 18.5" in warnings_of(langevin(warm(lattice=4.2), model), 1)[0]


def test_a_failed_step_is_taken_with_the_calculator(model):
    atoms = warm()
    expected = verlet(atoms, 8)
    with pytest.raises(SolverError):
        SymplecticNVE(atoms, STEP, model, settings=FAILING).run(1)
    dynamics = SymplecticNVE(atoms, STEP, model, settings=FAILING, on_failure="verlet")
    assert "failure 1, falling back on the calculator" in warnings_of(dynamics, 1)[0]
    assert dynamics.tally.fallbacks == 1
    np.testing.assert_allclose(atoms.positions, expected.positions, atol=1e-9)
    np.testing.assert_allclose(atoms.get_momenta(), expected.get_momenta(), atol=1e-9)


def test_a_harvest_holds_free_dynamics_once_and_long_enough_for_the_drift_loss(model, tmp_path):
    for _ in range(2):
        atoms = warm()
        atoms.set_constraint(FixAtoms([0]))
        SymplecticNVE(atoms, STEP, model, audit=2, harvest=tmp_path / "harvest").run(4)
    dataset = read_dataset(tmp_path / "harvest")
    assert (dataset.timestep, len(dataset.trajectories)) == (30, 2)
    stored, start = dataset.trajectories[1], warm()
    lag = stored.substeps(30)
    assert len(stored.positions) == lag + 2 * triple_gap(lag) + 1 and triple_gap(lag)
    start.positions = stored.positions[0]
    start.set_momenta(stored.momenta[0])
    np.testing.assert_allclose(stored.positions[lag], verlet(start, lag).positions, atol=1e-5)
    stress = -start.get_stress(voigt=False, include_ideal_gas=True) * start.get_volume()
    np.testing.assert_allclose(stored.impulse[1] / stored.interval, stress, atol=0.3)


def test_refusals(model, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for options, words in [
        ({"audit": -1}, "audit must be 0 or more"),
        ({"audit": 2.5}, "audit must be 0 or more"),
        ({"on_failure": "retry"}, "stop, warn, verlet"),
        ({"audit": 1, "harvest": tmp_path}, "holds something else"),
        ({"audit": 1, "harvest": tmp_path / "notes.txt"}, "holds something else"),
        ({"audit": 100}, "set atoms.calc"),
    ]:
        with pytest.raises(InputError, match=words):
            SymplecticNVE(bulk("Al", cubic=True), STEP, model, **options).run(1)
    idle = SymplecticNVE(warm(), STEP, model, audit=0, harvest=tmp_path / "unused")
    assert "harvest has no effect" in warnings_of(idle, 1)[0]
