"""What a run does by itself can be a runaway; what it is given cannot."""

import numpy as np
import pytest

from ipi_symplectic import ModelError
from ipi_symplectic.monitor.novelty import Novelty
from ipi_symplectic.monitor.runaway import Runaway
from ipi_symplectic.monitor.tally import Tally
from ipi_symplectic.step import Baseline, Status, StepRequest, StepResult

TRAINED = Baseline(temperature=1000.0, smallest_volume=15.0, largest_volume=17.0)


def follow(temperatures, target=0.0, volumes=None, baseline=TRAINED):
    runaway = Runaway(Tally(), 324)
    volumes = np.zeros(len(temperatures)) if volumes is None else volumes
    for k in range(1, len(temperatures)):
        runaway.begin(temperatures[k - 1], target, volumes[k - 1])
        runaway.end(baseline, temperatures[k], volumes[k])


@pytest.mark.parametrize("baseline", [TRAINED, Baseline()])
@pytest.mark.parametrize("target", [0.0, 300.0])
def test_slow_heating_and_an_explosion_both_end_the_run(baseline, target):
    for temperatures in (np.linspace(300, 3000, 500), [300, 300, 1e5]):
        with pytest.raises(ModelError, match="temperature has run away"):
            follow(temperatures, target, baseline=baseline)


def test_a_ramp_a_quench_a_start_from_rest_and_a_script_are_no_runaway():
    follow(np.linspace(300, 3000, 100), target=3000.0)
    follow(np.linspace(3000, 300, 100), target=300.0)
    follow(np.linspace(0, 900, 100))
    runaway = Runaway(Tally(), 324)
    for temperature in np.geomspace(300, 30_000, 100):
        runaway.begin(temperature, 0.0)
        runaway.end(TRAINED, temperature)


@pytest.mark.parametrize(("first", "sound", "lost"), [(16, 21, 23), (16, 12, 11), (40, 15, 53)])
def test_a_volume_may_go_a_little_beyond_the_start_and_the_training(first, sound, lost):
    follow([300] * 20, volumes=np.linspace(first, sound, 20))
    with pytest.raises(ModelError, match="volume has run away"):
        follow([300] * 20, volumes=np.linspace(first, lost, 20))


def test_novelty_ignores_one_wild_guess_and_can_do_without_a_record_of_training():
    def high(gaps, trained):
        novelty, request = Novelty(Tally()), StepRequest(*[None] * 5, 30.0)
        for gap in gaps:
            baseline = Baseline(gap=trained)
            novelty.follow(
                request, StepResult(None, None, Status.SOLVED, 1, 0, gap=gap, baseline=baseline)
            )
            assert not novelty.has_lasted
            yield novelty.is_high

    assert not any(high([0.02] * 30 + [2.0] + [0.02] * 30, 0.02))
    found = list(high([0.3] * 300 + [0.9] * 200, 0.0))
    assert not any(found[:300]) and found[-1]
