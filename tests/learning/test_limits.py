"""What ``learn`` does when time is short, a proof is unclear, or the potential fails."""

import dataclasses
import json
import math
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from ase.build import bulk
from support.learning import shorten
from support.two_basins import molecule

from ipi_symplectic import InputError
from ipi_symplectic.cli.main import build_parser
from ipi_symplectic.data.dataset import read_added
from ipi_symplectic.learning import fitting, loop, trial
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.task import Start
from ipi_symplectic.models.catalogue import shipped_models

OPTIONS = LearnOptions(
    (300.0,), 10.0, max_calls=900, max_drift=50.0, max_error=0.9, kind="implicit"
)


@pytest.mark.slow
def test_starved_fits_are_made_again_and_lost_labels_are_told(monkeypatch, tmp_path, caplog):
    shorten(monkeypatch, 140, 1)
    potential = f"support.two_basins:TwoBasins(barrier=15, broken='{tmp_path}/broken')"
    with monkeypatch.context() as patch:
        patch.setitem(fitting._TIME_SHARES, fitting.Purpose.MAIN, 1e-4)
        first = loop.learn(
            [molecule()], potential, tmp_path / "m", dataclasses.replace(OPTIONS, time_limit=999)
        ).text
    assert "fits ran out of time" in first
    labels = {key for key, _ in read_added(tmp_path / "m.learn" / "data")}

    def failing(*arguments, usual=trial.TrialRuns._label):
        (tmp_path / "broken").touch()
        return usual(*arguments)

    more = dataclasses.replace(OPTIONS, max_calls=1500)
    with monkeypatch.context() as patch:
        patch.setattr(trial.TrialRuns, "_label", failing)
        verdict = loop.learn([molecule()], potential, tmp_path / "m", more)
    said = verdict.text
    assert (
        not verdict.fit and "are made again" in caplog.text and "caution         fits" not in said
    )
    state = json.loads((tmp_path / "m.learn" / "learn.json").read_text())["state"]
    assert [(a["again"], len(a["rounds"])) for a in state["attempts"]] == [(0, 2), (1, 2)]
    assert labels <= {key for key, _ in read_added(tmp_path / "m.learn" / "data")}
    assert re.search(r"NOT fit to run: .*the potential failed too often .* g\(r\)", said)
    own = build_parser()._subparsers._group_actions[0].choices["learn"]._option_string_actions
    assert set(re.findall(r"--[a-z-]+", (first + said).split("i-pi-symplectic run")[0])) <= set(own)
    (tmp_path / "broken").unlink()
    more = dataclasses.replace(more, max_calls=2500)
    assert "failed too often" not in loop.learn([molecule()], potential, tmp_path / "m", more).text


@pytest.mark.parametrize(
    ("drift", "noise", "segments", "passes"),
    [(0.0, 0.01, 1, True), (0.1, 0.01, 1, False), (0.0, 2.5, 3, True), (0.02, 30.0, 4, False)],
)
def test_an_unclear_proof_is_measured_for_longer(drift, noise, segments, passes):
    """Two segments of 20 ps are planned, against a limit of 0.02 meV/atom/ps."""
    rng = np.random.default_rng(4)

    class Noisy(trial.TrialRuns):
        done = 0

        def _next_segments(self, steps, samples, runs):
            self.now = self.done + np.arange(samples) * steps / samples / 100
            self.done += steps / 100
            return [{"broken": False}] * runs

        def _true_energies(self):
            scatter = noise * rng.normal(size=(4, len(self.now)))
            return {"energies": drift * self.now + np.vstack([scatter, -scatter])}

    context = SimpleNamespace(
        options=LearnOptions(),
        kept=lambda name, compute: compute(),
        labeller=SimpleNamespace(budget=SimpleNamespace(seconds=math.inf)),
    )
    model = SimpleNamespace(info=SimpleNamespace(timestep=10.0))
    runs = Noisy(context, 0, model, None, [Start(molecule(), 300.0)], 1.0)
    found = runs._run([2000, 2000], [4000, 4000], samples=4, runs=8)
    assert len(runs._segments) == segments
    assert (abs(found.value) + found.error <= 0.02) == passes


def test_a_model_that_has_no_folder_is_kept(tmp_path):
    output = Path(shutil.copy(shipped_models()["al-emt-20fs"], tmp_path / "m.safetensors"))
    with pytest.raises(InputError, match="m.safetensors exists .*--force"):
        loop.learn([bulk("Al")], "emt", output, LearnOptions((300.0,)))
    assert output.read_bytes() == shipped_models()["al-emt-20fs"].read_bytes()
    assert list(tmp_path.iterdir()) == [output]
