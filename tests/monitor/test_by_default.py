"""What a run finds out about itself with no option."""

import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.calculators.singlepoint import SinglePointCalculator
from support.metal import MODEL, STEP, CountingEMT, warm

from ipi_symplectic import ModelError, load_model
from ipi_symplectic.ase import SymplecticLangevin, SymplecticNVE
from ipi_symplectic.monitor.auditor import Auditor
from ipi_symplectic.monitor.tally import Tally
from ipi_symplectic.potentials.audited import CalculatorPotential

EXPLICIT = "al-emt-30fs-explicit"
BOTH_KINDS = pytest.mark.parametrize("model", [MODEL, EXPLICIT])
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Scaled(CountingEMT):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def calculate(self, *arguments, **options):
        super().calculate(*arguments, **options)
        self.results = {name: self.factor * value for name, value in self.results.items()}


def langevin(atoms, model=EXPLICIT, kelvin=300, friction=0.003, repeat=1, **options):
    bath = {"temperature_K": kelvin, "friction": friction / units.fs, "repeat": repeat}
    rng = np.random.default_rng(0)
    return SymplecticLangevin(atoms, repeat * STEP, model, rng=rng, **bath, **options)


def crystal(cells, lattice=4.02, vacancy=False, calculator=True):
    atoms = warm(bulk("Al", a=lattice, cubic=True).repeat(cells))
    if vacancy:
        del atoms[0]
    atoms.calc = atoms.calc if calculator else None
    return atoms


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_long_hot_run_calls_the_potential_seldom_and_is_left_alone():
    atoms = warm(temperature=700)
    dynamics = langevin(atoms, kelvin=700)
    dynamics.run(40_000)
    assert dynamics.tally.audits >= 14 and 0 < atoms.calc.calls < 400


@pytest.mark.parametrize("repeat", [1, 10])
def test_the_audits_double_their_distance_and_change_nothing(repeat):
    audited, plain, steps = warm(), warm(), []
    dynamics = langevin(audited, repeat=repeat)
    for _ in dynamics.irun(70):
        steps += [dynamics.nsteps] * (dynamics.tally.audits - len(steps))
    langevin(plain, repeat=repeat, audit=0).run(70)
    assert steps == [1, 8, 16, 32, 64] and audited.calc.calls <= 5 * 10 and not plain.calc.calls
    np.testing.assert_array_equal(audited.positions, plain.positions)


def test_a_script_that_takes_single_steps_is_audited_too():
    dynamics = langevin(warm())
    for _ in range(16):
        dynamics.step()
    assert dynamics.tally.audits == 3


def test_novel_states_are_audited_with_a_back_off_and_again_when_they_grow_stranger():
    tally = Tally(novelty=2.0)
    auditor = Auditor(None, tally, CalculatorPotential(warm(), False), None, None)

    def audited(steps):
        return [step for step in steps if auditor.is_due(step, novel=True)]

    assert audited(range(1025, 2000)) == [1025, 1075, 1175, 1375, 1775]
    tally.novelty = 2.6
    assert audited(range(2000, 2048)) == [2000]


@BOTH_KINDS
@pytest.mark.parametrize("factor", [0.8, 1.25])
def test_a_model_of_another_potential_stops_in_the_first_step(model, factor):
    atoms = crystal(3)
    atoms.calc, before = Scaled(factor), atoms.positions.copy()
    with pytest.raises(ModelError, match="does not follow the calculator.*another potential"):
        langevin(atoms, model).run(1)
    np.testing.assert_array_equal(atoms.positions, before)
    for insisting in ({"on_failure": "warn"}, {"audit": 0}):
        langevin(atoms, model, **insisting).run(9)


def test_an_error_of_a_fifth_stops():
    with pytest.raises(ModelError, match="further audits found over 10% too"):
        langevin(crystal(3, lattice=3.65)).run(300)


def test_novel_states_go_on_while_audits_pass_and_stop_a_run_without_them():
    dynamics = langevin(crystal(3, lattice=3.65), MODEL)
    dynamics.run(200)
    assert dynamics.tally.novel_steps > 150 and dynamics.tally.worst_error < 0.1
    for options, calculator in [({}, False), ({"audit": 0}, True)]:
        dynamics = langevin(crystal(3, 3.65, calculator=calculator), MODEL, **options)
        with pytest.raises(ModelError, match="novelty has stayed high.*no potential checks"):
            dynamics.run(200)
        assert dynamics.nsteps > 100


@BOTH_KINDS
@pytest.mark.parametrize("repeat", [1, 5])
def test_one_vacancy_among_a_thousand_atoms_is_seen(model, repeat):
    atoms = crystal(6, vacancy=True, calculator=False)
    dynamics = langevin(atoms, model, repeat=repeat)
    with pytest.raises(ModelError, match="novelty of a few atoms has stayed high"):
        dynamics.run(300)
    assert dynamics.tally.novelty < 1.3
    named = dynamics._supervisor.lapse.atoms
    atoms.append("Al")  # At the vacancy.
    assert 12 <= len(named) < 18 and atoms.get_distances(-1, named[:12], mic=True).max() < 3.6


def test_an_audit_judges_the_novel_atoms_by_themselves():
    """A force on twelve atoms of 500 hardly shows in the whole error."""

    class Pushed(CountingEMT):
        def calculate(self, *arguments, **options):
            super().calculate(*arguments, **options)
            self.results["forces"][near] *= 1.3

    atoms = crystal(5)
    near = np.flatnonzero(atoms.get_distances(0, range(1, len(atoms)), mic=True) < 3.4)
    del atoms[0]
    atoms.calc = Pushed()
    dynamics = langevin(atoms)
    with pytest.raises(ModelError, match=r"% on 12 novel atoms"):
        dynamics.run(300)
    assert dynamics.tally.worst_error < 0.1


@BOTH_KINDS
@pytest.mark.parametrize("friction", [1e-4, 1e-2])
def test_a_start_from_rest_is_not_stopped(model, friction):
    atoms = bulk("Al", a=4.02, cubic=True).repeat(2)
    atoms.calc = CountingEMT()
    langevin(atoms, model, friction=friction).run(130)


def test_a_calculator_that_cannot_answer_costs_the_run_nothing():
    class Failing(Calculator):
        implemented_properties = ("energy", "forces")

        def calculate(self, *arguments, **options):
            raise RuntimeError("the SCF did not converge")

    atoms = warm()
    for calculator in (SinglePointCalculator(atoms, energy=0), Scaled(0), Failing()):
        atoms.calc = calculator
        dynamics = SymplecticNVE(atoms, STEP, load_model(MODEL))
        dynamics.run(9)
        assert not dynamics.tally.audits
    assert "the potential between steps 1 and 8" in dynamics.summary()
