"""What the survey and the labeller make of a potential that fails, or is another than before."""

import functools

import pytest
from ase.build import bulk
from support.unruly import copper

from ipi_symplectic import InputError
from ipi_symplectic.data.generate import generate
from ipi_symplectic.data.protocol import Protocol
from ipi_symplectic.learning import loop
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.policy import Do, Stop
from ipi_symplectic.learning.task import read_task
from ipi_symplectic.training.fit import train
from ipi_symplectic.training.options import TrainingOptions


def ion():
    atoms = copper()
    atoms.info["charge"] = 1
    return atoms


@pytest.fixture
def surveyed(tmp_path, monkeypatch):
    """Return a function that takes ``learn`` through its survey alone, and gives its context."""
    monkeypatch.setattr(loop, "next_action", lambda state, _: Stop() if state.survey else Do.SURVEY)
    monkeypatch.setattr(loop, "conclude", lambda context, *_: context)

    def survey(potential, **options):
        options = LearnOptions((300.0,), max_calls=400, **options)
        return loop.learn([ion()], potential, tmp_path / "m.safetensors", options)

    return survey


def test_failures_are_survived_counted_and_told(surveyed, caplog):
    # One call in the first period, and all tries of one call in the warm-up.
    context = surveyed("support.unruly:Flaky(calls=[3, 20, 21, 22])")
    failures = context.labeller.budget.used.failures
    assert context.survey.period < 200 and context.hottest[0].atoms.info == {"charge": 1}
    assert (failures.calls, failures.lost) == (4, 1)
    said = caplog.text
    assert "potential: 4; results lost: 1" in said and "SCF did not converge" in said


def test_labels_of_another_potential_are_refused(surveyed, tmp_path):
    protocol = Protocol(16.0, (300.0,), (1.0,), 0.0, 0.0, 16.0, substeps=8, repeats=1)
    generate([ion()], "emt", protocol, tmp_path / "data")
    learn = functools.partial(surveyed, data=(tmp_path / "data",))
    first = learn("emt")
    assert all(start.atoms.info == {"charge": 1} for start in first.starts)
    stiffer = "support.unruly:Scaled(factor=1.2)"
    with pytest.raises(InputError, match="labels of another potential"):
        learn(stiffer)
    with pytest.raises(InputError, match="--data or --from come from another.*drop --data"):
        learn(stiffer, force=True)
    assert surveyed(stiffer, force=True).survey.period < 0.95 * first.survey.period


def test_several_charge_states_of_the_same_atoms_are_refused(tmp_path):
    protocol = Protocol(16.0, (300.0,), (1.0,), 0.0, 0.0, 16.0, substeps=8, repeats=1)
    neutral, charged = copper().repeat(3), ion().repeat(3)
    neutral.info["charge"] = 0
    for name, atoms in (("neutral", neutral), ("charged", charged)):
        generate([atoms], "emt", protocol, tmp_path / name)
    model, options = tmp_path / "m", LearnOptions((300.0,), data=(tmp_path / "charged",))
    for mix in (
        lambda: generate([neutral, charged], "emt", protocol, tmp_path / "both"),
        lambda: read_task([neutral, charged], "emt", model, LearnOptions((300.0,))),
        lambda: read_task([neutral], "emt", model, options),
        lambda: train([tmp_path / "neutral", tmp_path / "charged"], model, TrainingOptions()),
    ):
        with pytest.raises(InputError, match="several charges or spins.*one model for each"):
            mix()


def test_a_huge_cell_gets_its_cost_and_advice_before_any_call(tmp_path, caplog):
    read_task([bulk("Al").repeat(10)], "emt", tmp_path / "m.safetensors", LearnOptions((300.0,)))
    said = caplog.text
    assert "at least 5 times as long" in said and "smaller cell" in said
