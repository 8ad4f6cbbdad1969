"""Biases that are planted, and the runs for which none may be given."""

import contextlib

import numpy as np
import pytest
from scipy.signal import lfilter
from support import ipi_inputs
from support.planted import oscillators

from ipi_symplectic import InputError, mean_bias, read_run
from ipi_symplectic.analysis.report import format_table, summarise
from ipi_symplectic.analysis.reweighting import bias_of
from ipi_symplectic.units import KB

ATOMS, KELVIN = 4, 300


def estimates(series, conserved, freedom=np.inf):
    found = []
    for run in zip(series, conserved, strict=True):
        with contextlib.suppress(InputError):  # By chance, a few seem too short.
            found.append(bias_of(*run, freedom))
    assert len(found) > 0.95 * len(series)
    return np.array([(each.value, each.error) for each in found]).T


def remembering(memory, shape, seed):
    """Normal numbers whose correlation falls by ``memory`` from each to the next."""
    noise = np.random.default_rng(seed).normal(size=(*shape[:-1], shape[-1] + 200))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[..., 200:]


@pytest.mark.parametrize("stiffness", [0.95, 1.05])
def test_a_planted_bias_is_found_and_its_errors_cover_it_as_often_as_they_claim(stiffness):
    energies, conserved = oscillators(120, 400, 3, stiffness, friction=0.6, modes=20)
    values, errors = estimates(energies, conserved, 20)
    exact = 10 * (1 / stiffness - 1)
    assert values.mean() == pytest.approx(exact, rel=0.04)
    assert errors.mean() < 0.2 * abs(exact)
    assert 0.58 < np.mean(np.abs(values - exact) < errors) < 0.82
    assert np.mean(np.abs(values - exact) < 2 * errors) > 0.9


@pytest.mark.parametrize(("memory", "samples"), [(0.0, 100), (0.7, 1000)])
def test_a_series_with_no_bias_is_given_none_beyond_its_errors(memory, samples):
    series, noise, kicks = remembering(memory, (3, 100, samples), seed=1)
    values, errors = estimates(series, 0.5 * noise + 0.05 * kicks.cumsum(axis=1))
    assert 0.58 < np.mean(np.abs(values) < errors) < 0.82
    assert np.mean(np.abs(values) < 2 * errors) > 0.9


def test_the_heat_of_a_drift_is_counted_once():
    energies, conserved = oscillators(40, 1500, 2, kicks=0.2, friction=0.6, modes=4)
    values, _ = estimates(energies, conserved)
    assert energies.mean() - 2 > 0.1
    assert values.mean() == pytest.approx(energies.mean() - 2, rel=0.25)


def test_a_conformer_whose_energy_is_right_only_on_average_has_a_bias_too():
    """The true energy of one state is noise around the model's, which lowers its free energy."""
    state, noise = remembering(0.5, (2, 8000), seed=2)
    inside = (state > 0).astype(float)
    found = bias_of(inside, inside * noise)
    exact = 0.5 - np.exp(0.5) / (1 + np.exp(0.5))
    assert found.value == pytest.approx(exact, abs=0.03) and exact < -0.12


def test_a_slow_part_counts_though_it_is_small_in_the_series():
    slow, (fast, noise) = remembering(0.9, (20_000,), seed=3), remembering(0, (2, 20_000), seed=4)
    assert bias_of(fast + 0.2 * slow, 0.3 * (slow + noise)).value == pytest.approx(0.06, rel=0.2)


def test_steps_that_are_far_off_get_no_number():
    energies, conserved = oscillators(1, 400, 3, stiffness=0.4, friction=0.6)
    with pytest.raises(InputError, match="far from those of the potential"):
        bias_of(energies[0], conserved[0], 100)


def write_run(folder, energies, conserved, motion=None, extra="", **more):
    """Energies are in kT, 0.1 ps apart. The temperature has a file and a finer stride."""
    motion = motion or ipi_inputs.motion("nvt", ipi_inputs.thermostat())
    system = ipi_inputs.system(motion, temperature=KELVIN)
    (folder / "input.xml").write_text(ipi_inputs.simulation(system, extra=extra))
    steps = 10 * np.arange(len(energies))
    columns = {"potential{ase}": KB * KELVIN * energies, "conserved{ase}": KB * KELVIN * conserved}
    kelvins = KELVIN + 10 * remembering(0, (2 * len(steps),), seed=5)
    for name, clock, own in [
        ("out", steps, columns | more),
        ("fine", 5 * np.arange(len(kelvins)), {"temperature{kelvin}": kelvins}),
    ]:
        own = {"step": clock, "time{picosecond}": clock / 100} | own
        header = "\n".join(f"# column {k} --> {each}" for k, each in enumerate(own, 1))
        np.savetxt(
            folder / f"run.{name}", np.transpose([*own.values()]), header=header, comments=""
        )
    return read_run(folder / "run")


@pytest.fixture(scope="module")
def soft():
    """Twelve oscillators whose energy is 0.667 kT too high."""
    return oscillators(1, 1500, 3, 0.9, friction=0.6, modes=3 * ATOMS)[:, 0]


def test_the_report_puts_a_bias_under_each_mean_of_the_runs_that_have_one(soft, tmp_path):
    runs = {}
    for name, motion in {"run": ipi_inputs.motion("nve"), "reference": None}.items():
        (tmp_path / name).mkdir()
        runs[name] = write_run(tmp_path / name, *soft, motion)
    summaries = summarise(runs, structure=False)
    lines = format_table({name: each.rows for name, each in summaries.items()}).split("\n")
    assert [line.split("   ")[0] for line in lines[3:]] == [
        f"{name}{ending}"
        for name in ("temperature (K)", "potential (eV/atom)")
        for ending in ("", ": bias")
    ]
    dash, value, sign, error = lines[-1].split()[-4:]
    assert (dash, sign) == ("-", "±")
    assert float(value) == pytest.approx(0.667 * KB * KELVIN / ATOMS, abs=2 * float(error))
    assert float(error) < 0.15 * float(value)
    assert summaries["run"].notes == ["no bias is given: the run has no thermostat"]


def test_a_series_of_the_users_counts_at_the_times_of_the_energies(soft, tmp_path):
    run = write_run(tmp_path, *soft)
    named = mean_bias(run, "potential").scaled(1 / (KB * KELVIN))
    finer = np.stack([soft[0], 0 * soft[0]], axis=1).ravel()
    for own in (mean_bias(run, soft[0]), mean_bias(run, finer, 0.05 * np.arange(len(finer)))):
        assert (own.value, own.error) == pytest.approx((named.value, named.error), rel=1e-4)
    for arguments, words in [
        (["volume"], "but no volume"),
        ([finer], "one number for each of its 1500 times"),
        ([["a"]], "must be numbers"),
        ([soft[0], 0.1 * np.arange(1500) + 0.03], "too sparse: 0 fall on"),
        ([soft[0], np.zeros(1500)], "must rise"),
        ([np.ones(1500)], "never changes"),
        ([np.isin(np.arange(1500), [300, 800, 1200])], "only a few events"),
        ([soft[0] * np.nan], "NaN"),
        ([remembering(0.99, (1500,), seed=6)], "too short"),
        ([soft[0] + np.linspace(0, 5, 1500)], "not stationary"),
    ]:
        with pytest.raises(InputError, match=words):
            mean_bias(run, *arguments)


def test_a_novel_conformer_among_many_atoms_is_given_no_small_bias(tmp_path):
    """The other atoms' errors hide the second order, which is all of this bias."""
    state, noise, others, energies = remembering(0, (4, 1000), seed=7)
    inside = (state > 0).astype(float)
    exact, conserved = 0.5 - np.exp(0.5) / (1 + np.exp(0.5)), inside * noise + 10 * others
    errors = []
    for novelty in (0 * inside + 1, 4 * inside + 1):
        run = write_run(tmp_path, energies, conserved, symplectic_novelty=novelty)
        errors.append(mean_bias(run, inside, atoms=1000).error)
    assert errors[1] > max(2 * errors[0], abs(exact))


def test_a_start_from_a_perfect_crystal_is_left_out(soft, tmp_path):
    usual = mean_bias(write_run(tmp_path, *soft), "potential")
    cold = soft - np.array([[300], [30]]) * 0.2 ** np.arange(1500)
    found = mean_bias(write_run(tmp_path, *cold), "potential")
    assert found.value == pytest.approx(usual.value, rel=0.03)


def test_outputs_that_cannot_tell_say_why(soft, tmp_path):
    ageing = soft[0] - 2 * np.log1p(np.arange(1500))
    for energies, conserved, more, words in [
        (*soft[:, :25], {}, "too sparse: there are 25"),
        (ageing, soft[1], {}, "potential energy is still changing"),
        (0 * soft[0], soft[1], {}, "not the true one"),
        (soft[0], soft[1] * np.inf, {}, "blown up"),
        (*soft, {"symplectic_failures": np.arange(1500)}, "10% of the steps failed"),
    ]:
        with pytest.raises(InputError, match=words):
            mean_bias(write_run(tmp_path, energies, conserved, **more), "temperature")
    (tmp_path / "input.xml").unlink()
    with pytest.raises(InputError, match="thermostat is not known"):
        mean_bias(read_run(tmp_path), "potential")


BATH, COLD = ipi_inputs.thermostat(), "<C shape='(2,2)' units='kelvin'>[300, 0, 0, {}]</C>"
CENTROID = "<pile_centroid_t units='kelvin'>100</pile_centroid_t>"


@pytest.mark.parametrize(
    ("ensemble", "baths", "options", "words"),
    [
        ("nvt", ipi_inputs.thermostat("svr"), "<repeat>10</repeat>", None),
        ("nvt", ipi_inputs.gle(COLD.format(300)), "<metropolis>0</metropolis>", None),
        ("npt", BATH + ipi_inputs.barostat("stochastic-rescaling"), "", None),
        ("nve", BATH, "", "no thermostat"),
        ("nvt", "", "", "no thermostat"),
        ("nvt", ipi_inputs.thermostat("cl"), "", "this one is cl"),
        ("nvt", ipi_inputs.gle(COLD.format(100)), "", "<C> matrix"),
        ("nvt", ipi_inputs.thermostat("pile_g", extra=CENTROID), "", "pile_centroid_t"),
        ("npt", BATH + ipi_inputs.barostat("sc-isotropic"), "", "sc-isotropic"),
        ("npt", BATH + ipi_inputs.barostat(extra=ipi_inputs.thermostat("cl")), "", "is cl"),
        ("nvt", BATH, "<metropolis>4</metropolis>", "Metropolis"),
        ("nvt", BATH, "<iterations>0</iterations>", "phase-space volume"),
        ("nvt", BATH, "<tolerance>0.1</tolerance>", "phase-space volume"),
    ],
)
def test_only_runs_that_sample_but_for_their_steps_get_a_number(
    soft, tmp_path, ensemble, baths, options, words
):
    run = write_run(tmp_path, *soft[:, :300], ipi_inputs.motion(ensemble, baths, options))
    if words is None:
        assert mean_bias(run, "potential").value > 0
    else:
        with pytest.raises(InputError, match=words):
            mean_bias(run, "potential")


def test_an_ensemble_that_changes_gets_no_number(soft, tmp_path):
    ramp = f"<motion mode='multi'>{ipi_inputs.motion('nvt', BATH)}<motion mode='t_ramp'/></motion>"
    for motion, extra in [(ramp, ""), (None, "<smotion mode='metad'/>")]:
        with pytest.raises(InputError, match="motion mode="):
            mean_bias(write_run(tmp_path, *soft[:, :50], motion, extra), "potential")


@pytest.mark.slow
def test_the_known_bias_of_long_verlet_steps_is_found_in_ipis_outputs(processes):
    """On tethers, the potential energy is 1/(1 − (ωh/2)²) times too high."""
    motion = ipi_inputs.motion(
        "nvt",
        ipi_inputs.thermostat(tau=30),
        source=None,
        timestep=16,
        extra="<fixcom>false</fixcom>",
    )
    atoms, springs = ipi_inputs.springs.crystal(), ipi_inputs.potential(stiffness=0, tether=5.0)
    atoms.positions *= 0.01
    text = ipi_inputs.simulation(ipi_inputs.system(motion, atoms), springs, 1000, 2)
    processes.ipi(text).finish()
    squared = 5.0 / atoms.get_masses()[0] * (8 * 0.09822695) ** 2
    exact = 6 * KB * KELVIN * squared / (1 - squared)
    found = mean_bias(read_run(processes.folder / "run"), "potential")
    assert found.value == pytest.approx(exact, abs=2.5 * found.error)
    assert found.error < 0.3 * exact
