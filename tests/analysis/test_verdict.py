"""``report`` keeps runs apart, keeps time across restarts, and says in words what it found."""

import gzip
import re

import numpy as np
import pytest
from support import ipi_inputs
from support.lammps_runs import IMPLICIT, crystal

from ipi_symplectic import InputError, read_run
from ipi_symplectic.analysis.diffusion import evenly_spaced
from ipi_symplectic.analysis.report import summarise
from ipi_symplectic.analysis.verdict import verdict
from ipi_symplectic.cli.main import main

UNITS = {"time": "{picosecond}", "conserved": "{electronvolt}", "temperature": "{kelvin}"}


def write_table(path, columns):
    names = [name + UNITS.get(name.partition("(")[0], "") for name in columns]
    header = "\n".join(f"# column {k} --> {name} : Its help." for k, name in enumerate(names, 1))
    values = np.transpose(np.broadcast_arrays(*columns.values()))
    np.savetxt(path, values, "%.8e", header=header, comments="")


def write_positions(path, steps):
    comment = (
        "# CELL(abcABC): 9 9 9 90 90 90 Step: {} Bead: 0 positions{{angstrom}} cell{{angstrom}}"
    )
    path.write_text("".join(f"2\n{comment.format(step)}\nAl 0 0 0\nAl 3 0 0\n" for step in steps))


@pytest.mark.parametrize(("change", "shown"), [(1e-8, False), (1e-3, True)])
def test_a_volume_that_only_a_restart_has_rounded_is_fixed(tmp_path, change, shown):
    steps = np.arange(20)
    columns = {"step": steps, "time": steps, "volume": 1000 * (1 + change * (steps > 9))}
    write_table(tmp_path / "sim.out", columns)
    rows = summarise({"run": read_run(tmp_path)}, atoms=100)["run"].rows
    assert ("volume (Å³/atom)" in rows) == shown


def test_a_longer_prefix_is_another_run(tmp_path):
    steps = np.arange(10)
    write_table(tmp_path / "sim.out", {"step": steps[::3], "time": steps[::3], "temperature": 200})
    write_table(tmp_path / "sim.hot.out", {"step": steps, "time": steps, "temperature": 700})
    write_positions(tmp_path / "sim.hot.pos_0.xyz", steps)
    cold, hot = read_run(tmp_path / "sim"), read_run(tmp_path / "sim.hot")
    assert cold.temperatures()["all"][1] == pytest.approx(200, rel=1e-5) and cold.positions is None
    assert hot.temperatures()["all"][1] == pytest.approx(700, rel=1e-5) and hot.atoms == 2

    checkpoint = (
        "<simulation><output prefix='{}'><properties filename='{}'/></output><system/></simulation>"
    )
    (tmp_path / "RESTART").write_text(checkpoint.format("sim", "hot.out"))
    assert len(read_run(tmp_path / "sim").temperatures()["all"][1]) == 10
    (tmp_path / "RESTART").write_text(checkpoint.format("sim.hot", "out"))
    (tmp_path / "sim.out").unlink()
    with pytest.raises(InputError, match="another run"):
        read_run(tmp_path / "sim")


def test_times_and_means_across_a_restart_with_another_step_and_strides(tmp_path):
    def clock(steps):
        return np.where(steps < 105, 0.002 * steps, 0.21 + 0.03 * (steps - 105))

    rows, frames = np.r_[0:105:10, 110:400:20], np.r_[0:105, 105:400:3]
    kelvin = 100 * clock(rows)
    write_table(tmp_path / "sim.out", {"step": rows, "time": clock(rows), "temperature": kelvin})
    write_positions(tmp_path / "plain", frames)
    (tmp_path / "sim.pos_0.xyz.gz").write_bytes(gzip.compress((tmp_path / "plain").read_bytes()))
    run = read_run(tmp_path / "sim")
    np.testing.assert_allclose(run.positions.times, clock(frames), rtol=1e-5)
    mean = summarise({"run": run}, structure=False)["run"].rows["temperature (K)"]
    assert mean.value == pytest.approx(kelvin[-1] / 2, rel=0.01)
    np.testing.assert_allclose(np.diff(evenly_spaced(run.positions).times), 0.09, rtol=1e-4)


def test_steps_are_not_turned_into_times_if_the_step_has_changed(tmp_path):
    write_table(tmp_path / "i-pi.out", {"step": np.arange(11), "temperature": 300})
    checkpoint = (
        "<simulation><step>10</step><system><beads/><ensemble><time units='femtosecond'>{}</time>"
        "</ensemble><dynamics><timestep units='femtosecond'>30</timestep></dynamics></system>"
        "</simulation>"
    )
    (tmp_path / "RESTART").write_text(checkpoint.format(300))
    assert read_run(tmp_path).columns["time"][-1] == pytest.approx(0.3)
    (tmp_path / "RESTART").write_text(checkpoint.format(160))
    with pytest.raises(InputError, match="add time"):
        read_run(tmp_path)


TIMES = 0.5 * np.arange(200)
NOISE = np.random.default_rng(0).normal(size=(3, 200))
SOUND = {
    "time": TIMES,
    "conserved": 0.01 * NOISE[0],
    "temperature": 300,
    "temperature(H)": 300 + 20 * NOISE[1],
    "temperature(O)": 300 + 20 * NOISE[2],
    "symplectic_failures": 0,
    "symplectic_fallbacks": 0,
    "symplectic_novelty": 1.0,
    "symplectic_error": 0.02 + 1e-4 * (TIMES // 10),
    "symplectic_error_limit": 0.04,
}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({}, "no sign of trouble. The audits found errors of at most 2.1%."),
        ({"symplectic_error": 0}, "no sign of trouble. No audit was written"),
        (
            {"symplectic_error": 0.01 + 0.004 * (TIMES // 10)},
            "care. In 2 of 10 audits, first at 80 ps",
        ),
        ({"symplectic_error": 0.08}, "do not trust this run. In 1 of 1 audits"),
        ({"symplectic_novelty": 1 + 2 * (TIMES >= 70)}, "care. For 30% of the run, first at 70 ps"),
        (
            {"symplectic_failures": 5, "symplectic_fallbacks": 3},
            "take 3 of the steps. The solve failed in 2",
        ),
        ({"conserved": 0.01 * (NOISE[0] + TIMES)}, "care. The energy drifts by 0.1 meV/atom/ps"),
        (
            {"conserved": 0.01 * (NOISE[0] + TIMES), "temperature": 1800 + NOISE[1]},
            "no sign of trouble",
        ),
        ({"conserved": TIMES}, "do not trust this run. The conserved quantity has run away"),
        (
            {"temperature": np.where(TIMES < 50, 300, np.nan)},
            "do not trust this run. Its temperature",
        ),
        ({"temperature(H)": 350 + NOISE[1]}, "care. H is 5. K hotter than O"),
    ],
)
def test_the_verdict_names_what_is_wrong(tmp_path, change, words):
    write_table(tmp_path / "sim.out", SOUND | change)
    text = verdict(summarise({"run": read_run(tmp_path)}, atoms=100)["run"])
    assert re.search(words, " ".join(text.split()))


@pytest.mark.slow
def test_the_figure_keeps_labels_as_text_and_replaces_only_its_own_file(tmp_path, capsys):
    labels = {
        r"temperature($\frac$)": 300,
        "temperature(_b)": 300,
        "symplectic_fallbacks": TIMES // 40,
    }
    write_table(tmp_path / "sim.out", SOUND | labels)
    figure = tmp_path / "figure.svg"
    words = ["report", str(tmp_path / "sim"), "--atoms=100", "-o", str(figure)]
    assert main(words) == main(words) == 0
    for text in (r"$\frac$", "_b", "audited error", "novelty", "steps taken by the potential"):
        assert f"<!-- {text}" in figure.read_text()
    figure.write_text("mine")
    assert main(words) == 1 and figure.read_text() == "mine"
    assert "--force" in capsys.readouterr().err


@pytest.mark.parametrize(("warming", "opening"), [(0.0, "no sign of"), (0.06, "do not trust")])
def test_a_harmless_drift_of_nanoseconds_is_no_runaway_under_a_thermostat(
    tmp_path, warming, opening
):
    times = np.arange(0, 6000, 10)
    columns = {"time": times, "conserved": 1e-3 * times, "temperature": 300 + warming * times}
    write_table(tmp_path / "sim.out", columns)
    assert opening in verdict(summarise({"run": read_run(tmp_path)}, atoms=100)["run"])


def judged(folder, reference=None):
    runs = {name: read_run(folder / name) for name in filter(None, ["sim", reference])}
    return " ".join(verdict(*summarise(runs, atoms=100).values()).split())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"temperature": 300 + 10 * NOISE[2]}, "no sign of trouble"),
        ({"temperature": 301 + 0.01 * NOISE[2]}, "no sign of trouble"),
        ({"temperature": 320 + 10 * NOISE[2]}, r"care. Its temperature \(K\) .* in the reference"),
        ({"potential": -299.5 + 0.1 * NOISE[1]}, "care. Its potential .* in the reference"),
        ({"potential": -299.5 + 9 * NOISE[1]}, "no sign of trouble"),
    ],
)
def test_a_difference_from_the_reference_counts_if_it_is_sure_and_matters(tmp_path, change, words):
    own = SOUND | {"temperature": 300 + 0.1 * NOISE[1], "potential": -300 + 0.1 * NOISE[2]}
    write_table(tmp_path / "sim.out", own)
    write_table(tmp_path / "true.out", own | change)
    assert re.search(words, judged(tmp_path, "true"))


@pytest.mark.parametrize(
    ("step", "counts", "words"),
    [
        (
            199,
            {"audits": 9, "worst_error": 0.03},
            "trouble. The audits found errors of at most 3.0",
        ),
        (199, {"audits": 9, "poor_audits": 1}, "care. In 1 of 9 audits"),
        (199, {"audits": 9, "poor_audits": 8}, "do not trust this run. In 8 of 9 audits"),
        (199, {"gaps": 199, "novel_steps": 150}, "care. In 150 steps, the state was unlike"),
        (199, {"failures": 2}, "care. The solve failed in 2"),
        (9000, {"failures": 2}, "no sign of trouble"),
    ],
)
def test_the_counts_in_the_runs_own_checkpoint_need_no_column(tmp_path, step, counts, words):
    columns = {"step": np.arange(200), "time": TIMES, "conserved": SOUND["conserved"]}
    write_table(tmp_path / "sim.out", columns)
    state = "".join(f"<{name}>{value}</{name}>" for name, value in counts.items())
    (tmp_path / "RESTART").write_text(
        f"<simulation><output prefix='sim'/><step>{step}</step><system><beads/><symplectic>"
        f"<state>{state}</state></symplectic></system></simulation>"
    )
    assert words in judged(tmp_path)


@pytest.mark.parametrize(
    ("ensemble", "drift", "words"),
    [
        ("nve", 0.5, "no sign of trouble"),
        ("nve", 4, "care. The energy drifts by 4 meV/atom/ps; up to 0.64"),
        ("nvt", 20, "no sign of trouble"),
        ("nvt", 40, "do not trust this run. The conserved quantity has run away"),
    ],
)
@pytest.mark.parametrize("around", ["{}", "<motion mode='multi'>{}</motion>"])
def test_the_drift_of_beads_is_judged_by_what_removes_it(tmp_path, ensemble, drift, words, around):
    write_table(tmp_path / "sim.out", SOUND | {"conserved": 0.1 * drift * TIMES})
    motion = f"<motion><dynamics mode='{ensemble}'><thermostat mode='pile_l'/></dynamics></motion>"
    (tmp_path / "RESTART").write_text(
        "<simulation><output prefix='sim'/><system><beads nbeads='32'/>"
        f"{around.format(motion)}</system></simulation>"
    )
    text = verdict(summarise({"run": read_run(tmp_path)}, atoms=100)["run"])
    assert words in " ".join(text.split())


@pytest.mark.slow
def test_each_run_answers_for_its_own_part_of_a_shared_log(processes):
    def run(prefix, temperature, options="", verbosity="medium"):
        motion = ipi_inputs.motion(
            options=options + ipi_inputs.UNAUDITED, source=f"model='{IMPLICIT}'", timestep=30
        )
        system = ipi_inputs.system(motion, crystal(temperature=temperature))
        text = ipi_inputs.simulation(system, steps=3, properties=["step", "time", "temperature"])
        ipi = processes.ipi(text.replace("'run'", f"'{prefix}'").replace("quiet", verbosity))
        assert ipi.wait() == bool(options), ipi.output
        return ipi.output

    def said(prefix):
        summary = summarise({"run": read_run(processes.folder / prefix)})["run"]
        return " ".join(verdict(summary).split())

    failing = "<max_iterations>1</max_iterations>"
    run("cold", 10, verbosity="quiet")
    assert "care. Its log warns: the temperature is" in said("cold")
    log = run("failed", 600, failing) + run("sound", 600)
    (processes.folder / "job.txt").write_text(log)
    assert "do not trust this run. It ended with an error: step 1 failed" in said("failed")
    assert "too few to judge" in said("sound")
