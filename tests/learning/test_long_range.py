"""``learn`` finds charges, fits the step between their kicks, and tests long waves."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from support.learning import shorten
from support.salt import CHARGES, Salt, crystal

from ipi_symplectic import InputError, Stepper
from ipi_symplectic.cli.main import main
from ipi_symplectic.data.dataset import DatasetWriter
from ipi_symplectic.data.reference import Schedule, fastest_period, run_reference
from ipi_symplectic.demo.comparison import SYSTEMS
from ipi_symplectic.learning import loop
from ipi_symplectic.learning.charges import PROBES, find_charges, fitted_charges, probes
from ipi_symplectic.learning.long_cell import long_cells
from ipi_symplectic.learning.long_waves import wave_errors, with_waves
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.task import read_task
from ipi_symplectic.mechanics.verlet import VerletState, verlet_step
from ipi_symplectic.models.coulomb.forces import smooth_coulomb
from ipi_symplectic.models.coulomb.kicks import ChargedModel
from ipi_symplectic.models.interface import Model, ModelInfo, SolvedStep
from ipi_symplectic.models.storage import read_stored
from ipi_symplectic.potentials.evaluator import Evaluator
from ipi_symplectic.potentials.qtip4pf import QTip4pF
from ipi_symplectic.step import Status
from ipi_symplectic.training.charges import charges_for, inner_step
from ipi_symplectic.training.stepping import request_at

SUBSTEPS = 6


def found(atoms, calculator, potential):
    structures = probes(*long_cells(atoms, potential)[0], PROBES, np.random.default_rng(0))
    assert len(structures) <= 20 and len(structures[0]) <= 300
    return fitted_charges(structures, [calculator.get_forces(s).copy() for s in structures])


@pytest.mark.parametrize("potential", ["salt:Salt", "socket://client"])
def test_the_charges_of_rigid_ions_are_found(potential):
    result = found(crystal(), Salt(), potential)
    assert result.evident and result.values == pytest.approx(CHARGES, rel=0.005)


def test_those_of_water_give_its_dipole():
    result, hydrogen = found(SYSTEMS["water"].atoms(), QTip4pF(), "qtip4pf"), 0.5564 * 0.73612
    assert result.evident and result.values == pytest.approx({1: hydrogen, 8: -2 * hydrogen}, 0.02)


def test_an_alloy_has_none():
    assert not found(bulk("CuAu", "cesiumchloride", a=3.1).repeat(4), EMT(), "socket://a").likely


def test_a_large_crystal_is_cut_down_and_a_molecule_is_left():
    cell, axis = long_cells(crystal(4), "salt:Salt")[0]
    assert len(cell) <= 300 and cell.cell.lengths()[axis] > 40 and min(cell.cell.lengths()) > 9
    energies = [Salt().get_potential_energy(atoms) / len(atoms) for atoms in (cell, crystal())]
    assert energies[0] == pytest.approx(energies[1], abs=1e-3)
    assert long_cells(molecule("CH3OH"), "tblite.ase:TBLite") == [(molecule("CH3OH"), 0)]


def test_an_antiferromagnet_keeps_its_order():
    atoms = crystal(4)
    atoms.set_initial_magnetic_moments((atoms.numbers == 11) * (-1) ** (np.arange(512) // 128))
    cell, _ = long_cells(atoms, "salt:Salt")[0]
    assert len(cell) <= 300 and cell.get_initial_magnetic_moments().sum() == 0


class ShortRange(Model):
    """The best that local networks can do: the salt's dynamics without the smooth Coulomb force."""

    backend, device = "native", "cpu"

    def __init__(self, atoms, timestep, charges):
        self.info = ModelInfo("short", timestep, tuple(CHARGES))
        self.potential, self.charges = Evaluator(atoms, Salt()), charges

    def advance(self, requests, closest):
        ((request,), charges), zero = (requests, self.charges), np.zeros((3, 3))

        def forces(q):
            smooth = smooth_coulomb(charges.of(request.numbers), q, request.cell, charges.width)
            return self.potential(q)[0] - smooth.forces, zero

        state = VerletState(request.positions, request.momenta, *forces(request.positions), zero)
        for _ in range(SUBSTEPS):
            state = verlet_step(state, request.masses[:, None], request.timestep / SUBSTEPS, forces)
        change = np.stack([state.positions - request.positions, state.momenta - request.momenta])
        return [SolvedStep(change, change, Status.SOLVED, 1, 0.0)]

    def use_threads(self, threads):
        pass

    def useful_threads(self, atoms):
        return 1


@pytest.fixture(scope="module")
def waved(tmp_path_factory):
    """A label with both waves in a long cell, its long step, and the charges for that."""
    path, period = tmp_path_factory.mktemp("waves") / "label.npz", fastest_period(crystal(), Salt())

    def label(atoms, warming, steps):
        schedule = Schedule(period / 24, warming, steps, 1)
        return run_reference(atoms, Salt(), 300.0, schedule, (0,), path, lambda: None)

    timestep, warm = SUBSTEPS * period / 24, label(crystal(), 20, 48)
    atoms = with_waves(warm.structure(-1).repeat((1, 1, 4)), 2, 300.0, period)
    return label(atoms, 0, SUBSTEPS), timestep, charges_for(CHARGES, [warm], timestep, 5.6)


def test_only_the_kicks_give_the_wave_along_the_cell_its_frequency(waved):
    label, timestep, charges = waved
    local = ShortRange(label.structure(0), timestep, charges)
    bare, whole = (wave_errors(Stepper(m), label, 2) for m in (local, ChargedModel(local, charges)))
    assert bare["along"].value < -0.2 and abs(bare["across"].value) < 0.1
    assert abs(whole["along"].value) < 0.02 and abs(whole["across"].value) < 0.02


def test_networks_that_take_the_inner_step_make_the_model_exact(waved):
    label, timestep, charges = waved
    inner = inner_step(label, 0, SUBSTEPS, charges)
    change = np.stack([np.diff(inner.positions, axis=0)[0], np.diff(inner.momenta, axis=0)[0]])
    perfect = ShortRange(label.structure(0), timestep, charges)
    perfect.advance = lambda *_: [SolvedStep(change, change, Status.SOLVED, 1, 0.0, inner.impulse)]
    request = replace(request_at(label, 0, timestep), impulse=True)
    (step,) = ChargedModel(perfect, charges).advance([request], False)
    true = [np.diff(x[[0, -1]], axis=0)[0] for x in (label.positions, label.momenta)]
    np.testing.assert_allclose(step.change, true, atol=1e-5)
    np.testing.assert_allclose(step.impulse, label.impulse[-1] - label.impulse[0], atol=1e-2)
    assert np.abs(change - true).max() > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("wish", ["auto", "off"])
def test_a_model_without_charges_fails_its_proof_on_the_long_wave(wish, monkeypatch, tmp_path):
    shorten(monkeypatch, 80, 1)
    options = LearnOptions(
        (300.0,), 20.0, max_calls=900, max_drift=5.0, kind="explicit", long_range=wish
    )
    verdict = loop.learn([crystal()], "support.salt:Salt", tmp_path / "salt.safetensors", options)
    info = read_stored(tmp_path / "salt.safetensors").info
    missed = [text for text in info.objections if "long optical wave" in text]
    if wish == "auto":
        assert info.charges.values == pytest.approx(CHARGES, rel=0.005)
        assert not missed and "long waves" in verdict.text
    else:
        assert missed and info.charges is None and "--long-range on" in verdict.text


def test_a_potential_that_takes_only_its_own_atoms_still_shows_its_charges(tmp_path, caplog):
    options, output = LearnOptions((300.0,), max_calls=400), tmp_path / "salt.safetensors"
    task = read_task([crystal()], "support.salt:FixedSalt", output, options)
    with caplog.at_level("INFO", "ipi_symplectic"), loop.opened(task, output, options) as context:
        assert find_charges(context) == pytest.approx(list(CHARGES.values()), rel=0.005)
    assert "no long cell can be made" in caplog.text


def test_train_takes_charges_and_going_on_from_its_model_keeps_them(waved, tmp_path, capsys):
    label, timestep, _ = waved
    writer = DatasetWriter(tmp_path / "data", timestep, {"calculator": "support.salt:Salt"})
    for key in "ab":
        writer.append(label, key)
    first, second = (tmp_path / f"{name}.safetensors" for name in ("first", "second"))
    words = ["train", str(tmp_path / "data"), "--steps", "2", "--device", "cpu", "-o"]
    assert main([*words, str(first), "--charges", "Na=0.9"]) == 1
    assert "must name each element of the data, Na Cl" in capsys.readouterr().err
    main([*words, str(first), "--charges", "Cl=-0.9,Na=0.9"])
    main([*words, str(second), "--from", str(first)])
    assert read_stored(second).info.charges.values == CHARGES

    options, output = LearnOptions((300.0,), start=str(second)), tmp_path / "third.safetensors"
    task = read_task([crystal()], "support.salt:Salt", output, options)
    with loop.opened(task, output, options) as context:
        before = int(context.labeller.budget.used)
        assert find_charges(context) == [0.9, -0.9] and int(context.labeller.budget.used) == before


def test_a_wrong_wish_is_refused():
    with pytest.raises(InputError, match="auto, on or off"):
        LearnOptions(long_range="yes")
