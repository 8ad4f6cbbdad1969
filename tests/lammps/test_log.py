"""``report`` on the logs of real runs."""

import sys

import numpy as np
import pytest
from support.lammps_runs import MARKS, wheel_file

from ipi_symplectic import InputError, mean_bias, read_run
from ipi_symplectic.analysis.report import summarise
from ipi_symplectic.analysis.verdict import verdict
from ipi_symplectic.cli.main import main

pytestmark = MARKS

#: One eV and one ps in each system of units.
UNITS = {"metal": (1.0, 1.0), "real": (23.060549, 1000.0)}
COLUMNS = "thermo_style custom step temp pe econserve vol"
VERLET = "fix step all nve"
BATH = "fix heat all temp/csvr 60 60 0.2 1"


@pytest.fixture
def argon(processes):
    """Runs 32 atoms of solid argon, and returns the log."""

    def run(commands, units="metal", timestep=0.01, stronger=1.0, fails=False):
        energy, time = UNITS[units]
        (processes.folder / "in.argon").write_text(f"""
            units {units}
            lattice fcc 5.35
            region box block 0 2 0 2 0 2
            create_box 1 box
            create_atoms 1 box
            mass 1 39.948
            pair_style lj/cut 7.0
            pair_modify shift yes
            pair_coeff 1 1 {stronger * 0.0103 * energy} 3.4
            velocity all create 120 1 dist gaussian
            variable step equal {timestep * time}
            timestep ${{step}}  # not timestep 1
            {commands}
        """)
        lmp, libraries = wheel_file("lammps", "lmp"), {"LD_LIBRARY_PATH": f"{sys.prefix}/lib"}
        process = processes.start(lmp, "-in", "in.argon", env=libraries)
        assert process.wait() == fails, process.output
        (processes.folder / "screen").write_text(process.output)
        return processes.folder / "log.lammps"

    return run


def test_a_planted_bias_is_found_in_a_log(argon, plugin, capsys):
    """The true potential is a tenth stronger than the learned one."""
    assert main(["export", "argon-lj-16fs", "--format", "lammps", "-o", f"{plugin}.argon"]) == 0
    commands = f"""
        plugin load {plugin}
        fix step all symplectic {plugin}.argon Ar
        fix heat all temp/csld 60 60 100 1
        {COLUMNS} f_step[*]
        thermo 10
        run 4000
    """
    log = argon(commands, "real", timestep=0.016, stronger=1.1)
    assert main(["report", str(log)]) == 0
    lines = capsys.readouterr().out.split("\n")
    table = {line.split("   ")[0]: line.split("   ")[-1].split() for line in lines}
    value, error = map(float, table["potential (eV/atom): bias"][::2])
    # A tenth of the heat in the springs, which are softer than Hooke's at this volume.
    assert value == pytest.approx(0.1 * 1.3 * 8.617e-5 * 60, abs=3 * error) and error < value / 3
    assert table["time analysed (ps)"] == ["64"] and table["failed solves"] == ["0"]


def test_every_way_to_write_a_run_gives_the_same_numbers(argon):
    plain = read_run(argon(f"{VERLET}\n{BATH}\n{COLUMNS}\nthermo 10\nrun 100"))
    np.testing.assert_allclose(plain.columns["time"], np.arange(11) / 10)
    assert plain.atoms == 32 and plain.sampled_temperature() == 60
    assert np.ptp(plain.columns["conserved"]) < 0.02 * np.ptp(plain.columns["potential"])
    split = "fix heat all temp/csvr &\n 60 60 0.2 1"
    for units, bath, output, runs in [
        ("real", BATH.replace("0.2", "200"), COLUMNS, "run 100"),
        ("metal", split, f"{COLUMNS}\nthermo_modify norm yes", "run 40\nrun 60\nrun 0"),
        ("metal", BATH, COLUMNS, "run 40 post no\nrun 60 pre no every 20 NULL"),
        ("metal", BATH, f"{COLUMNS}\nthermo_modify line multi", "run 40\nrun 60 pre no"),
        ("metal", BATH, f"{COLUMNS}\nthermo_modify line yaml", "run 40\nrun 60 pre no"),
        ("metal", f'{BATH}\nfix say all print 7 "$(step) 2 3 4 5"', COLUMNS, "run 100"),
        ("metal", BATH, f'{COLUMNS}\nprint "timestep 16"\nprint """\ntimestep 3\n"""', "run 100"),
        ("metal", BATH, COLUMNS, "run 100\nwrite_dump all atom end\nrerun end dump x y z"),
        ("metal", BATH, f"{COLUMNS}\nthermo_modify line multi", "run 100"),
        ("metal", BATH, f"{COLUMNS}\nthermo_modify line yaml", "run 100"),
        ("metal", BATH, "thermo_style custom time temp epair emol etotal ecouple", "run 100"),
        ("metal", f'{BATH}\nfix say all print 7 "1 2"', COLUMNS, "run 100\nminimize 0 0 3 9"),
    ]:
        other = read_run(argon(f"{VERLET}\n{bath}\n{output}\nthermo 10\n{runs}", units).parent)
        assert other.sampled_temperature() == 60
        for name in ("time", "temperature", "potential", "conserved"):
            np.testing.assert_allclose(other.columns[name], plain.columns[name], 1e-3, err_msg=runs)


def test_only_the_last_of_unlike_runs_counts_even_while_it_is_written(argon):
    warm_up = f"{VERLET}\nfix heat all temp/rescale 1 90 90 1 1\nrun 50\nunfix heat"
    log = argon(f"{warm_up}\n{BATH}\n{COLUMNS}\nthermo 10\nrun 100")
    text = log.read_text()
    log.write_text(text[: text.rindex("Loop time") - 9], newline="\r\n")
    run = read_run(log, skip=200.0)
    assert list(run.columns["step"]) == list(range(70, 150, 10)) and run.atoms == 32
    for old, new, words in [
        ("units metal", "units lj", "metal or real, got lj"),
        ("units metal", "", "does not show its units"),
        ("Step", "Schritt", "no thermo output"),
    ]:
        log.write_text(text.replace(old, new))
        with pytest.raises(InputError, match=words):
            read_run(log)


def test_other_runs_get_their_means_and_no_bias(argon):
    for commands, words in [
        ("", "no thermostat"),
        ("fix heat all temp/berendsen 60 60 0.2", "and not temp/berendsen"),
        (BATH.replace("60 60", "60 70"), "one constant number"),
        (f"{BATH}\nfix cell all press/berendsen iso 0 0 10 modulus 2e4", "fixed cell"),
        (f"{BATH}\nfix pull all addforce 0.01 0 0", "work of fix addforce"),
        (f"{BATH}\npair_style zero 7.0\npair_coeff * *", "a pair_style"),
        (f"{BATH}\nthermo_style one", "econserve"),
    ]:
        run = read_run(argon(f"{VERLET}\n{COLUMNS}\n{commands}\nthermo 1\nrun 40"))
        assert len(run.temperatures()["all"][1]) == 41
        with pytest.raises(InputError, match=words):
            mean_bias(run, "temperature")


def judged(path):
    return " ".join(verdict(summarise({"run": read_run(path)})["run"]).split())


@pytest.mark.parametrize("units", UNITS)
def test_the_screen_and_a_continued_run_give_the_same_numbers(argon, units):
    run = f"{VERLET}\n{{}}\nthermo 10\nrun 100"
    log = argon(f"write_restart start\nminimize 0 0 0 0\n{run.format(COLUMNS)}", units)
    plain, others = read_run(log), [read_run(log.with_name("screen"))]
    for columns in (COLUMNS, f"{COLUMNS} time"):
        text = argon(f"clear\nread_restart start\n{run.format(columns)}", units).read_text()
        log.write_text("LAMMPS (22 Jul 2025)\n" + text[text.index("read_restart") :])
        others.append(read_run(log))
    for other in others:
        for name in ("time", "temperature", "conserved"):
            np.testing.assert_allclose(other.columns[name], plain.columns[name], 1e-3)


@pytest.mark.parametrize(
    "change",
    ["replicate 2 1 1", "group one id 5\ndelete_atoms group one", "pair_coeff 1 1 0.015 3.4"],
)
def test_runs_of_different_systems_are_not_joined(argon, change):
    start = "reset_timestep 100000000"
    log = argon(f"{start}\n{VERLET}\n{COLUMNS}\nthermo 2\nrun 2\n{change}\nrun 2\nrun 2")
    for path in (log, log.with_name("screen")):
        assert (read_run(path).columns["step"] - 1e8).tolist() == [2, 4, 6]


@pytest.mark.parametrize(
    ("fix", "is_booked"),
    [
        ("fix other all langevin 300 300 0.2 1", False),
        ("fix other all langevin 300 300 0.2 1 tally yes", True),
        ("fix other all addforce 0.01 0 0", False),
        ("fix other all addforce 0.01 0 0\nfix_modify other energy yes", True),
    ],
)
def test_the_work_of_a_fix_is_no_runaway(argon, fix, is_booked):
    log = argon(f"{VERLET}\n{fix}\n{COLUMNS}\nthermo 10\nrun 500", timestep=0.004)
    assert ("conserved" in read_run(log).columns) == is_booked
    for path in (log, log.with_name("screen")):
        assert ("no sign of trouble" if is_booked else "too few to judge") in judged(path)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "do not trust this run. It ended with an error: Fix symplectic failed in step 10"),
        ("max_iterations 1 on_failure warn", "Its log warns: Fix symplectic failed in step"),
    ],
)
def test_the_verdict_heeds_what_the_fix_has_said(argon, plugin, options, words):
    assert main(["export", "argon-lj-16fs", "--format", "lammps", "-o", f"{plugin}.argon"]) == 0
    hit = "group one id 1\nvariable hit equal 100*(step>100)\nfix hit one addforce v_hit 0 0"
    step = f"plugin load {plugin}\nfix step all symplectic {plugin}.argon Ar {options}"
    commands = f"{step}\n{'' if options else hit}\n{COLUMNS}\nthermo 10\nrun 120"
    log = argon(commands, timestep=0.016, fails=not options)
    assert words in judged(log) and words in judged(log.with_name("screen"))
