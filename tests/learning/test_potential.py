"""What the survey and the labeller make of a potential that fails, or is another than before."""

import contextlib
import functools
import math
import time

import pytest
from ase.build import bulk
from support.unruly import copper

from ipi_symplectic import InputError
from ipi_symplectic.data.generate import generate
from ipi_symplectic.data.protocol import Protocol
from ipi_symplectic.learning.journal import folder_of, open_journal
from ipi_symplectic.learning.labelling import Budget, Labeller
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.potential import objection_to_folder, open_pool
from ipi_symplectic.learning.survey import take_survey
from ipi_symplectic.learning.task import read_task
from ipi_symplectic.potentials.pool import CallCounter


def ion():
    atoms = copper()
    atoms.info["charge"] = 1
    return atoms


@contextlib.contextmanager
def surveyed(tmp_path, potential, **options):
    options, output = LearnOptions((300.0,), max_calls=400, **options), tmp_path / "m.safetensors"
    task, folder = read_task([ion()], potential, output, options), folder_of(output)
    budget = Budget(options, CallCounter(folder / "calls"), time.monotonic())
    with open_pool(task, potential, "cpu", 1, budget.tally) as pool:
        objection = functools.partial(objection_to_folder, folder, task, pool, budget)
        with open_journal(folder, task.request, options.force, objection) as journal:
            labeller = Labeller(pool, budget, folder, task.origin, 0)
            yield take_survey(task, labeller, journal), labeller


def test_failures_are_survived_counted_and_told(tmp_path, capsys):
    # One call in the first period, and all tries of one call in the warm-up.
    with surveyed(tmp_path, "support.unruly:Flaky(calls=[3, 20, 21, 22])") as (survey, labeller):
        assert math.isfinite(survey.period) and survey.hottest[0].atoms.info == {"charge": 1}
        assert (labeller.failures.calls, labeller.failures.lost) == (4, 1)
    said = capsys.readouterr().out
    assert "potential: 4; results lost: 1" in said and "SCF did not converge" in said


def test_own_labels_of_another_potential_are_refused_and_brought_ones_warned_of(tmp_path, capsys):
    protocol = Protocol(16.0, (300.0,), (1.0,), 0.0, 0.0, 16.0, substeps=8, repeats=1)
    generate([ion()], "emt", protocol, tmp_path / "data")
    learn = functools.partial(surveyed, tmp_path, data=(tmp_path / "data",))
    with learn("emt") as (survey, _):
        assert all(start.atoms.info == {"charge": 1} for start in survey.starts)
    assert "another potential" not in capsys.readouterr().out
    stiffer = "support.unruly:Scaled(factor=1.2)"
    with pytest.raises(InputError, match="labels of another potential"), learn(stiffer):
        pass
    with learn(stiffer, force=True) as (afresh, _):
        assert afresh.period < 0.95 * survey.period
    assert "--data or --from seem to come from another" in capsys.readouterr().out


def test_a_huge_cell_gets_its_cost_and_advice_before_any_call(tmp_path, capsys):
    read_task([bulk("Al").repeat(10)], "emt", tmp_path / "m.safetensors", LearnOptions((300.0,)))
    said = capsys.readouterr().out
    assert "at least 5 times as long" in said and "smaller cell" in said
