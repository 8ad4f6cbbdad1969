"""What ``learn`` does when time is short, a proof is unclear, or the potential fails."""

import dataclasses
import math
import re
from types import SimpleNamespace

import numpy as np
import pytest
from support.learning import shorten
from support.two_basins import molecule

from ipi_symplectic.cli.main import build_parser
from ipi_symplectic.data.dataset import read_added
from ipi_symplectic.learning import fitting, loop, trial
from ipi_symplectic.learning.journal import Journal
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.task import Start

OPTIONS = LearnOptions(
    (300.0,), 10.0, max_calls=900, max_drift=50.0, max_error=0.9, kind="implicit"
)


@pytest.mark.slow
def test_starved_fits_are_made_again_and_lost_labels_are_told(monkeypatch, tmp_path, capsys):
    shorten(monkeypatch, 140, 1)
    potential = f"support.two_basins:TwoBasins(barrier=15, broken='{tmp_path}/broken')"
    with monkeypatch.context() as patch:
        patch.setitem(fitting._TIME_SHARES, fitting.Purpose.MAIN, 1e-4)
        loop.learn(
            [molecule()], potential, tmp_path / "m", dataclasses.replace(OPTIONS, time_limit=999)
        )
    assert "fits ran out of time" in (first := capsys.readouterr().out)
    labels = {key for key, _ in read_added(tmp_path / "m.learn" / "data")}

    def failing(*arguments, usual=trial.Runs._against_references):
        (tmp_path / "broken").touch()
        return usual(*arguments)

    monkeypatch.setattr(trial.Runs, "_against_references", failing)
    more = dataclasses.replace(OPTIONS, max_calls=1200)
    assert not loop.learn([molecule()], potential, tmp_path / "m", more)
    said = capsys.readouterr().out
    assert "are made again" in said and "caution         fits" not in said
    assert (tmp_path / "m.learn" / "models" / "again1-round1.safetensors").exists()
    assert labels <= {key for key, _ in read_added(tmp_path / "m.learn" / "data")}
    assert re.search(r"NOT fit to run: .*the potential failed too often .* g\(r\)", said)
    own = build_parser()._subparsers._group_actions[0].choices["learn"]._option_string_actions
    assert set(re.findall(r"--[a-z-]+", (first + said).split("i-pi-symplectic run")[0])) <= set(own)


@pytest.mark.parametrize(
    ("drift", "noise", "segments", "passes"),
    [(0.0, 0.01, 1, True), (0.1, 0.01, 1, False), (0.0, 2.5, 3, True), (0.02, 30.0, 4, False)],
)
def test_an_unclear_proof_is_measured_for_longer(tmp_path, drift, noise, segments, passes):
    """Two segments of 20 ps are planned, against a limit of 0.02 meV/atom/ps."""
    rng = np.random.default_rng(4)

    class Noisy(trial.Runs):
        done = 0

        def _next_segments(self, name, steps, samples, runs):
            self.times = self.done + np.arange(samples) * steps / samples / 100
            self.done += steps / 100
            return [{"broken": False}] * runs

        def _true_energies(self):
            scatter = noise * rng.normal(size=(4, len(self.times)))
            return (drift * self.times + np.vstack([scatter, -scatter])).tolist()

    campaign = SimpleNamespace(
        options=LearnOptions(),
        journal=Journal(tmp_path, {"seconds": 0, "results": {}}),
        labeller=SimpleNamespace(budget=SimpleNamespace(seconds=math.inf)),
    )
    model = SimpleNamespace(info=SimpleNamespace(timestep=10.0))
    runs = Noisy(campaign, "proof", model, None, [Start(molecule(), 300.0)], 1.0)
    found = runs._run([2000, 2000], [4000, 4000], samples=4, runs=8)
    assert len(runs._segments) == segments
    assert (abs(found.value) + found.error <= 0.02) == passes
