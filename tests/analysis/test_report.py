"""Reports on runs whose answers are known in closed form."""

import numpy as np
import pytest
from ase.build import bulk
from ase.data import atomic_masses
from scipy.signal import lfilter
from support import ipi_inputs, springs
from support.processes import Processes

from ipi_symplectic.analysis.diffusion import mean_squared_displacements
from ipi_symplectic.analysis.distribution import radial_distributions
from ipi_symplectic.analysis.report import energy_drift
from ipi_symplectic.analysis.statistics import Estimate, block_average, drift
from ipi_symplectic.cli.main import main
from ipi_symplectic.errors import InputError
from ipi_symplectic.io.outputs import Frames, read_run

HARTREE, KELVIN, PICOSECOND = 27.211386, 3.1668152e-6, 41341.373


def trajectory(positions, numbers, cells, interval=0.1):
    frames = len(positions)
    cells = np.broadcast_to(cells, (frames, 3, 3))
    numbers = np.array(numbers)
    return Frames(interval * np.arange(frames), numbers, atomic_masses[numbers], cells, positions)


def test_the_error_of_a_mean_is_that_of_an_autoregressive_series():
    series = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(200, 4000)))
    errors = [block_average(values).error for values in series]
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(10 / np.sqrt(4000), rel=0.07)


def test_the_error_of_a_drift_is_that_of_a_random_walk():
    times, rng = np.arange(640.0), np.random.default_rng(0)
    slopes = [drift(times, 0.3 * times + rng.normal(size=640).cumsum()) for _ in range(150)]
    exact = np.sqrt(6 / 5 / 640)
    assert np.mean([slope.value for slope in slopes]) == pytest.approx(0.3, abs=3 * exact / 12)
    assert np.mean([slope.error for slope in slopes]) == pytest.approx(exact, rel=0.15)


@pytest.mark.parametrize("memory, walk", [(0, 0), (0.95, 0), (0, 0.02), (0.8, 0.2)])
def test_two_errors_cover_the_true_drift_and_still_show_a_real_one(memory, walk):
    times, rng = np.arange(1000.0), np.random.default_rng(1)
    slopes = [
        drift(times, lfilter([1], [1, -memory], noise) + walk * kicks.cumsum())
        for noise, kicks in rng.normal(size=(150, 2, 1000))
    ]
    values, errors = np.array([(slope.value, slope.error) for slope in slopes]).T
    assert np.mean(np.abs(values) < 2 * errors) > 0.9
    assert errors.mean() < 7 * values.std()


def test_estimates_are_rounded_to_their_error():
    assert str(Estimate(0.0123456, 0.00234)) == "0.0123 ± 0.0023"
    assert str(Estimate(287.34, 12.0)) == "287 ± 12"
    assert str(Estimate(7.04e38, 3.7e39)) == "7.04e+38 ± 4e+39"
    assert str(drift([0, 1, 2], [1, 3, 5])) == "2"


def test_an_ideal_gas_has_no_structure_in_a_changing_triclinic_cell():
    rng = np.random.default_rng(0)
    cells = np.array([[9, 0, 0], [3, 9, 0], [1, 2, 10]]) * rng.uniform(0.9, 1.1, (400, 1, 1))
    positions = rng.uniform(-20, 20, (400, 30, 3)) @ cells
    found = radial_distributions(trajectory(positions, [8, 1, 1] * 10, cells), 6.0, 0.5)
    assert list(found) == ["H-H", "H-O", "O-O"]
    for pair in found.values():
        assert pair.values[4:].mean() == pytest.approx(1, abs=0.02)
        assert 0.4 < np.std((pair.values[2:] - 1) / pair.errors[2:]) < 2.2


def test_shells_of_rock_salt_hold_their_coordination_numbers():
    salt = bulk("NaCl", "rocksalt", a=5.64, cubic=True)
    found = radial_distributions(trajectory(salt.positions[None], salt.numbers, salt.cell.array))
    for name, partners, reach, count in [
        ("Cl-Na", 4, 3, 6),
        ("Cl-Na", 4, 5, 14),
        ("Na-Na", 3, 4.5, 12),
    ]:
        r, g = found[name].distances, found[name].values
        integral = (4 * np.pi * r**2 * g * 0.05)[r < reach].sum() * partners / salt.get_volume()
        assert integral == pytest.approx(count, rel=1e-3)
    assert found["Cl-Na"].peak()[0] == pytest.approx(2.82, abs=0.025)


def test_free_flight_is_a_parabola_whatever_the_barostat_and_the_centre_of_mass_do():
    times = 0.1 * np.arange(101)[:, None, None]
    positions = np.array([[2.0, 0, 0], [-2, 0, 0]]) * times + [[300, 0, 0], [0, 0, 0]] + 5 * times
    scales = 1 + 0.02 * np.sin(2 * np.pi * np.arange(101) / 101)[:, None, None]
    found = mean_squared_displacements(
        trajectory(positions * scales, [18, 18], 10 * scales * np.eye(3))
    )
    np.testing.assert_allclose(found["Ar"].values, 4 * found["Ar"].lags ** 2, atol=1e-8)
    assert found["Ar"].ballistic


def test_brownian_motion_gives_its_diffusion_coefficients_and_their_scatter():
    rng, coefficients = np.random.default_rng(0), np.repeat([0.5, 0.1], 20)
    # The centre of mass, which is taken away, moves a little too.
    shares = atomic_masses[[1] * 20 + [8] * 20] / (20 * atomic_masses[[1, 8]].sum())
    exact = coefficients * (1 - 2 * shares) + coefficients @ shares**2
    runs = []
    for _ in range(40):
        jumps = np.sqrt(0.2 * coefficients)[:, None] * rng.normal(size=(201, 40, 3))
        walk = trajectory(jumps.cumsum(axis=0), [1] * 20 + [8] * 20, 10 * np.eye(3))
        runs.append(mean_squared_displacements(walk))
    for symbol, expected in (("H", exact[0]), ("O", exact[-1])):
        values, errors = np.array(
            [(r[symbol].diffusion.value, r[symbol].diffusion.error) for r in runs]
        ).T
        assert values.mean() == pytest.approx(expected, rel=0.04)
        assert not any(run[symbol].ballistic or run[symbol].levelled for run in runs)
        assert errors.mean() == pytest.approx(values.std(), rel=0.35)


@pytest.mark.parametrize("frames", [21, 60, 400])
@pytest.mark.parametrize("interval", [0.01, 0.03, 0.5])
def test_vibrating_atoms_get_no_diffusion_coefficient(frames, interval):
    rng, times = np.random.default_rng(0), interval * np.arange(frames)[:, None, None]
    for _ in range(10):
        periods, phases = rng.uniform(0.1, 0.3, (32, 3)), rng.uniform(0, 1, (32, 3))
        paths = 0.1 * np.sin(2 * np.pi * (times / periods + phases))
        found = mean_squared_displacements(trajectory(paths, [13] * 32, 8 * np.eye(3), interval))[
            "Al"
        ]
        assert found.levelled or found.ballistic


def test_rare_hops_among_vibrations_are_still_diffusion():
    rng = np.random.default_rng(0)
    hops = 2.0 * rng.choice([-1, 0, 1], (1001, 100, 3), p=[2e-4, 1 - 4e-4, 2e-4])
    paths = hops.cumsum(axis=0) + 0.25 * rng.normal(size=hops.shape)
    found = mean_squared_displacements(trajectory(paths, [3] * 100, 20 * np.eye(3)))["Li"]
    assert not found.levelled and found.diffusion.value == pytest.approx(4 * 4e-4 / 0.2, rel=0.3)


def write_table(path, steps, tail=""):
    """In atomic units: 0.01 ps a step, 300 K, and 0.02 eV more in each ps."""
    names = ("step", "time", "conserved", "temperature")
    lines = [f"# column {k:3}     --> {name} : Its help." for k, name in enumerate(names, 1)]
    lines += [f"{n} {n * PICOSECOND / 100} {n * 2e-4 / HARTREE} {300 * KELVIN}" for n in steps]
    path.write_text("\n".join([*lines, tail]))


def test_a_restarted_run_that_is_still_being_written(tmp_path):
    write_table(tmp_path / "sim.md", [*range(60), *range(41, 101)], tail="101 4.1")
    for name in ("sim", "sim.md", "."):
        assert list(read_run(tmp_path / name).columns["step"]) == list(range(101))
    run = read_run(tmp_path / "sim", skip=500.0)
    np.testing.assert_allclose(run.columns["time"], np.arange(50, 101) / 100, rtol=1e-6)
    np.testing.assert_allclose(run.columns["temperature"], 300, rtol=1e-5)
    assert energy_drift(run, atoms=10).value == pytest.approx(2, rel=1e-5)
    with pytest.raises(InputError, match="--atoms"):
        energy_drift(run)
    with pytest.raises(InputError, match="less than is to be skipped"):
        read_run(tmp_path / "sim", skip=2000.0)


def test_each_property_comes_from_the_file_that_writes_it_most_often(tmp_path):
    write_table(tmp_path / "sim.energies", range(0, 101, 20))
    header = "# column 1 --> time{picosecond}\n# column 2 --> temperature{kelvin}"
    np.savetxt(tmp_path / "sim.out", [[k / 100, k] for k in range(101)], header=header, comments="")
    run = read_run(tmp_path / "sim", skip=200.0)
    np.testing.assert_allclose(run.temperatures()["all"][1], np.arange(20, 101), rtol=1e-5)
    assert len(run.series["conserved"][0]) == 5
    assert energy_drift(run, atoms=10).value == pytest.approx(2, rel=1e-5)


def test_a_prefix_that_names_no_single_run(tmp_path):
    with pytest.raises(InputError, match="found no i-PI properties file"):
        read_run(tmp_path / "sim")
    for name in ("a.out", "b.out"):
        write_table(tmp_path / name, range(3))
    with pytest.raises(InputError, match="several runs"):
        read_run(tmp_path)


@pytest.mark.slow
def test_the_report_on_real_outputs_agrees_with_ipis_own_numbers(tmp_path, capsys):
    atoms = springs.crystal()
    atoms.symbols[:2] = "Mg2"
    atoms.set_masses([26, 26, 27, 27])
    motion = ipi_inputs.motion(source=None, timestep=5)
    columns = ("step", "conserved{millielectronvolt}", "kinetic_md{electronvolt}(Mg)")
    outputs = (
        "<trajectory filename='x' stride='2' flush='0' format='ase'>positions</trajectory>"
        "<trajectory filename='v' stride='2' flush='0'>velocities</trajectory>"
    )
    systems = "".join(ipi_inputs.system(motion, atoms, prefix=name) for name in "ab")
    with Processes(tmp_path) as processes:
        processes.ipi(
            ipi_inputs.simulation(systems, None, 60, 2, columns, outputs=outputs)
        ).finish()
    with (tmp_path / "a_run.v_0.xyz").open("a") as file:
        file.write("4\n# CELL")

    run = read_run(tmp_path / "a_run")
    np.testing.assert_allclose(run.positions.times, 0.01 * np.arange(31), atol=1e-7)
    np.testing.assert_allclose(run.positions.vectors[0], atoms.positions, atol=1e-6)
    freedom = 6 - 3 * 52 / 106
    expected = 2 * run.columns["kinetic_md(Mg)"] / (freedom * KELVIN * HARTREE)
    np.testing.assert_allclose(run.temperatures()["Mg"][1], expected, rtol=1e-4)

    assert main(["report", str(tmp_path / "a_run"), "--reference", str(tmp_path / "b_run")]) == 0
    table = dict(
        line.split("   ", 1) for line in capsys.readouterr().out.split("\n") if "   " in line
    )
    slope = np.polyfit(run.positions.times, np.loadtxt(run.table)[:, 1], 1)[0] / 4
    value, _, error = table["drift (meV/atom/ps)"].split()[:3]
    assert float(value) == pytest.approx(slope, abs=0.06 * float(error))
    assert not any("diffusion" in label for label in table)
    for label in ("temperature of Al (K)", "g(r) of Al-Mg: highest peak"):
        assert table[label].count("±") == 2
    assert (tmp_path / "a_run.report.png").read_bytes().startswith(b"\x89PNG")
