"""Metatomic models whose steps are known in closed form: in process, and through i-PI."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from support import ipi_inputs
from support.metatomic_models import MASS, oscillator_file
from support.networks import thermal_request
from support.processes import Processes

from ipi_symplectic import ModelError, Stepper, load_model
from ipi_symplectic.launch.simulation import last_state
from ipi_symplectic.models.metatomic.adapter import Edges
from ipi_symplectic.models.metatomic.springs import FittedSprings
from ipi_symplectic.units import FS

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*deprecated")
ATOMS = Atoms("Al3", 0.05 * np.eye(3), cell=[20, 20, 20], pbc=True)


def flow(q, p, phase, steps=1):
    impedance, angle = MASS * 2 * phase / (10 * FS), 2 * phase * steps
    return np.cos(angle) * q + np.sin(angle) * p / impedance, np.cos(angle) * p - np.sin(
        angle
    ) * q * impedance


@pytest.mark.parametrize("old_names", [False, True])
@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-9), ("float32", 1e-4)])
def test_each_spelling_and_precision_with_and_without_a_direct_model(
    tmp_path, old_names, dtype, error
):
    options = {"phase": 0.9, "dtype": dtype, "old_names": old_names}
    action = oscillator_file(tmp_path / "s.pt", **options)
    direct = oscillator_file(tmp_path / "d.pt", action=False, **options)
    requests = [
        thermal_request(ATOMS, 10.0, seed=k, rattle=0.02, tolerance=error / 10) for k in (0, 1)
    ]
    counts = []
    for model in (load_model(action), load_model(action, direct)):
        for request, result in zip(requests, Stepper(model).step_batch(requests), strict=True):
            q, p = flow(request.positions, request.momenta, 0.9)
            np.testing.assert_allclose(request.positions + result.dq, q, atol=error)
            np.testing.assert_allclose(request.momenta + result.dp, p, atol=error)
        counts.append(result.evaluations)
    assert counts[0] > counts[1] == 1


@pytest.mark.slow
@pytest.mark.parametrize(("phase", "socket"), [(0.4, False), (1.1, True)])
def test_a_run_through_ipi_matches_the_closed_form(tmp_path, phase, socket):
    """At 1.1, tan(ωh/2) is 2. The direct model is wrong on purpose, so the solver must work."""
    oscillator_file(tmp_path / "s.pt", phase)
    oscillator_file(tmp_path / "d.pt", 0.9 * phase, action=False)
    atoms = ATOMS.copy()
    atoms.set_momenta(thermal_request(atoms).momenta)
    source = "forcefield='stepper'" if socket else "model='s.pt' direct='d.pt'"
    motion = ipi_inputs.motion(
        options="<tolerance>1e-10</tolerance>" + ipi_inputs.UNAUDITED,
        source=source,
        extra="<fixcom>false</fixcom>",
    )
    fields = ipi_inputs.potential() + socket * ipi_inputs.socket()
    xml = ipi_inputs.simulation(ipi_inputs.system(motion, atoms), fields, 50, properties=["step"])
    with Processes(tmp_path) as processes:
        ipi = processes.ipi(xml)
        if socket:
            processes.driver("stepper", "--model", "s.pt", "--direct", "d.pt")
        ipi.finish()
    end, (q, p) = last_state(tmp_path), flow(atoms.positions, atoms.get_momenta(), phase, 50)
    np.testing.assert_allclose(end.positions, q, atol=1e-6)
    np.testing.assert_allclose(end.get_momenta(), p, atol=2e-5)


def test_symmetrising_removes_what_is_odd_in_p(tmp_path):
    path, request = (
        oscillator_file(tmp_path / "s.pt", odd=0.1),
        thermal_request(ATOMS, 10.0, tolerance=1e-10),
    )
    exact = flow(request.positions, request.momenta, 0.5)[1] - request.momenta
    np.testing.assert_allclose(Stepper(load_model(path)).step(request).dp, exact, atol=1e-8)
    raw = Stepper(load_model(path, symmetrize=False))
    assert np.abs(raw.step(request).dp - exact).max() > 0.01
    with pytest.raises(ModelError, match="metropolis.*not symmetrised"):
        raw.step(replace(request, reversible=True))


def test_the_wrong_kind_of_file_is_named(tmp_path):
    action = oscillator_file(tmp_path / "s.pt")
    direct = oscillator_file(tmp_path / "d.pt", action=False)
    request = thermal_request(ATOMS, 10.0)
    with pytest.raises(ModelError, match="a direct model; give it with --direct"):
        load_model(direct)
    with pytest.raises(ModelError, match="not a direct one; give it with --model"):
        load_model(action, action)
    with pytest.raises(ModelError, match="30 fs but the direct model d.pt of 10 fs"):
        load_model("al-emt-30fs", direct)
    with pytest.raises(ModelError, match="no S³ network"):
        Stepper(load_model(None, direct)).step(request)
    with pytest.raises(ModelError, match="trained on the integrated virial"):
        Stepper(load_model(action)).step(replace(request, impulse=True))
    action.write_bytes(action.read_bytes()[:2000])
    with pytest.raises(ModelError, match="s.pt is damaged"):
        load_model(action)


def test_springs_from_one_set_of_forces_predict_how_the_forces_change():
    atoms = bulk("Cu", a=3.6, cubic=True).repeat(2)
    atoms.rattle(0.06)
    atoms.calc, step = EMT(), 5 * FS
    positions, forces = torch.tensor(atoms.positions), atoms.get_forces()
    edges = Edges(positions, atoms.cell.array, 5.0, skin=0.0)
    springs = FittedSprings(
        pairs=(edges.first[edges.near], edges.second[edges.near]),
        vectors=edges.vectors(positions)[edges.near],
        cutoff=edges.near_radius,
        kinds=torch.zeros(32, dtype=torch.long),
        species=1,
        masses=torch.tensor(atoms.get_masses())[:, None],
        step=step,
        kicks=torch.tensor(step * forces),
    )
    residual = 1e-3 * np.random.default_rng(0).normal(size=(2, 32, 3)) * [[[1]], [[0]]]
    moves, kicks = springs.newton(torch.tensor(residual)).numpy()
    atoms.positions += moves
    exact = step / 2 * (atoms.get_forces() - forces)
    assert np.linalg.norm(kicks - exact) < 0.2 * np.linalg.norm(exact)
