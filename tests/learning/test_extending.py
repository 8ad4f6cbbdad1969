"""Going on from a model: what is new must not be lost among the many states that it knows."""

from types import SimpleNamespace

import numpy as np
import pytest
from ase.build import bulk, fcc100

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.learning.exploring import _favouring_given, starts_of_round
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.task import Start, read_task
from ipi_symplectic.training.pairs import Pairs

CRYSTAL = bulk("Al", cubic=True).repeat(2)
SLAB = fcc100("Al", (4, 4, 3), vacuum=6.0, periodic=True)


def material_of(new, old):
    groups = [
        [Start(SLAB, 300.0 + k, given=True) for k in range(new)],
        [Start(CRYSTAL, 300.0 + k) for k in range(old)],
    ]
    return SimpleNamespace(starts=groups[0] + groups[1], hottest=[own[-1] for own in groups if own])


@pytest.mark.parametrize("old", [1, 12, 24])
def test_most_runs_start_from_the_new_structure_and_some_from_the_old(old):
    material = material_of(2, old)
    basins = [[start] for start in material.hottest]
    starts = starts_of_round(material, basins, [], np.random.default_rng(0))
    assert 0.55 < np.mean([len(start.atoms) == len(SLAB) for start in starts]) < 0.8


@pytest.mark.parametrize(("new", "old"), [(2, 0), (0, 12)])
def test_starts_of_one_origin_are_left_as_they_are(new, old):
    starts = material_of(new, old).starts
    assert _favouring_given(starts) == starts


def test_only_the_users_structures_count_as_given(tmp_path):
    task = read_task([SLAB], "emt", tmp_path / "m", LearnOptions((300.0,), start="al-emt-30fs"))
    slabs = [start.atoms.cell.volume / len(start.atoms) > 25 for start in task.starts]
    assert [start.given for start in task.starts] == slabs and 0 < sum(slabs) < len(slabs)


def test_a_fit_draws_labels_in_proportion_to_their_weights():
    rng = np.random.default_rng(0)
    system = CRYSTAL.numbers, CRYSTAL.get_masses(), CRYSTAL.cell.array, 10.0
    old, new = (Trajectory(*system, *rng.normal(size=(2, 9, len(CRYSTAL), 3))) for _ in range(2))
    pairs = Pairs([old, new], 30.0, (13,), 5.0, weights={old: 0.25})
    drawn = [pairs.trajectory_of(pairs.draw(rng, 1)[0][0]) for _ in range(2000)]
    assert drawn.count(old) / len(drawn) == pytest.approx(0.2, abs=0.03)


def test_the_range_of_a_model_is_kept_only_if_its_states_are_learned_again(tmp_path, caplog):
    telluride = bulk("GeTe", "rocksalt", a=6.1, cubic=True)
    options = LearnOptions((300.0,), start="gete-sevennet-30fs")
    assert read_task([telluride], "sevennet", tmp_path / "m", options).kept_range is None
    assert "range leaves them out" in caplog.text
    options = LearnOptions((300.0,), start="al-emt-20fs")
    task = read_task([SLAB], "emt", tmp_path / "m", options)
    assert task.kept_range and task.kept_range == task.model.info.states
    assert read_task([SLAB], "socket://clients", tmp_path / "m", options).kept_range is None
