"""``learn --beads``, and a path integral that ``run --learn`` converts."""

from dataclasses import replace

import pytest
from ase.build import bulk
from support import ipi_inputs as xml
from support.commands import command
from support.learning import BRIEF_COMMAND

from ipi_symplectic import InputError, Ring, load_model, read_run
from ipi_symplectic.learning import loop
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.models.storage import read_stored


def argon():
    return bulk("Ar", a=5.3, cubic=True).repeat(2)


@pytest.mark.slow
def test_an_ordinary_path_integral_is_learned_proven_and_run(processes):
    motion = xml.motion("nvt", xml.thermostat("pile_l", 2000), source=None, timestep=10)
    system = xml.system(motion, argon(), temperature=20, beads=6)
    columns = ("step", "time{picosecond}", "kinetic_cv{millielectronvolt}")
    text = xml.simulation(system, xml.socket("potential"), 2000, 50, columns)
    (processes.folder / "input.xml").write_text(text)
    words = f"run input.xml --learn --calculator lj -S {processes.prefix}"
    said = command(words, processes.folder, prefix=BRIEF_COMMAND)
    assert "with up to 6 beads" in said and "kinetic" in said

    path = processes.folder / "run.safetensors"
    assert load_model(path).info.states.ring == Ring(6, 20.0)
    assert abs(read_stored(path).training["rings"]["Ar"]["value"]) < 0.01
    run = read_run(processes.folder / "run", skip=2000)
    # Classical argon would have 2.6 meV, and a Debye solid of 93 K has 4.7 with all its beads.
    assert 3.7 < 1000 * run.columns["kinetic_cv"].mean() / 32 < 4.9
    assert run.beads == 6 and run.counts["audits"] > 3 and not run.mends


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"kind": "implicit"}, "explicit model; drop --kind implicit"),
        ({"start": "argon-lj-16fs"}, "explicit model; drop --from argon-lj-16fs"),
        ({"beads": 200}, "give --max-calls 22000 or more"),
    ],
)
def test_what_cannot_be_learned_is_refused_before_any_work(tmp_path, changes, words):
    options = replace(LearnOptions((20.0,), beads=8), **changes)
    with pytest.raises(InputError, match=words):
        loop.learn([argon()], "lj", tmp_path / "argon.safetensors", options)
    assert not list(tmp_path.iterdir())
