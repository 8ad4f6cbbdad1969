"""What must hold for any weights: a random network in float64, through the whole stepper."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support.networks import advanced, random_model_file, symplectic_defect, thermal_request

from ipi_symplectic import SolverSettings, Stepper, load_model
from ipi_symplectic.models.builtin.implicit.model import BuiltinModel
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.models.in_torch import gather_systems
from ipi_symplectic.units import FS

TRICLINIC = [[5.1, 0.0, 0.0], [1.9, 4.8, 0.0], [-1.2, 1.4, 5.3]]
SITES = [[0, 0, 0], [0.5, 0.45, 0.05], [0.05, 0.5, 0.5], [0.5, 0, 0.55], [0.55, 0.5, 0.6]]
SYSTEMS = {
    "triclinic": Atoms("AlSiAlSiAl", scaled_positions=SITES, cell=TRICLINIC, pbc=True),
    "smaller than the cut-off": bulk("AlSi", "cesiumchloride", a=3.1),
    "slab": fcc111("Al", (1, 2, 2), vacuum=0.5),
    "cluster": Atoms("Si2Al2", positions=2.2 * molecule("NH3").positions),
}
seeded = settings(max_examples=4, deadline=None, derandomize=True, database=None)


@pytest.fixture(scope="module", params=[False, True], ids=["one layer", "two layers"])
def stepper(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "random.safetensors"
    random_model_file(path, ("Al", "Si"), strength=10.0, deep=request.param)
    return Stepper(load_model(path, device="cpu"))


def request_for(name, seed=0):
    return thermal_request(SYSTEMS[name], temperature=800.0, seed=seed, tolerance=1e-12)


def assert_same_step(result, dq, dp, tolerance=1e-9):
    assert np.abs(dp).max() > 1e-3, "the network must exert forces for this to test anything"
    np.testing.assert_allclose(result.dq, dq, atol=tolerance, rtol=0)
    np.testing.assert_allclose(result.dp, dp, atol=tolerance, rtol=0)


@pytest.mark.parametrize("name", SYSTEMS)
def test_jacobian_is_symplectic(stepper, name):
    assert symplectic_defect(stepper, request_for(name)) < 1e-7


def test_direct_model_alone_is_not_symplectic(stepper):
    request = thermal_request(SYSTEMS["triclinic"], iterations=0)
    assert symplectic_defect(stepper, request) > 1e-5


@pytest.mark.parametrize("name", SYSTEMS)
@seeded
@given(seed=st.integers(0, 1000))
def test_reversed_step_returns_and_momentum_is_conserved(stepper, name, seed):
    request = request_for(name, seed)
    result = stepper.step(request)
    end = advanced(request, result)
    assert_same_step(stepper.step(replace(end, momenta=-end.momenta)), -result.dq, result.dp)
    np.testing.assert_allclose(result.dp.sum(axis=0), 0, atol=1e-12)


def test_a_cluster_conserves_angular_momentum(stepper):
    start = request_for("cluster")
    end = advanced(start, stepper.step(start))
    before, after = (np.cross(s.positions, s.momenta).sum(axis=0) for s in (start, end))
    np.testing.assert_allclose(after, before, atol=1e-9)


@pytest.mark.parametrize("name", SYSTEMS)
@seeded
@given(seed=st.integers(0, 1000), mirror=st.sampled_from([1, -1]))
def test_rotation_permutation_shift_and_boost(stepper, name, seed, mirror):
    request, rng = request_for(name, seed), np.random.default_rng(seed)
    result = stepper.step(request)
    q, p = request.positions, request.momenta

    turn = mirror * Rotation.random(random_state=seed).as_matrix()
    turned = replace(request, positions=q @ turn, momenta=p @ turn, cell=request.cell @ turn)
    assert_same_step(stepper.step(turned), result.dq @ turn, result.dp @ turn)

    order = rng.permutation(len(q))
    arrays = {n: getattr(request, n)[order] for n in ("numbers", "masses", "positions", "momenta")}
    assert_same_step(stepper.step(replace(request, **arrays)), result.dq[order], result.dp[order])

    far = q + rng.integers(-3000, 3000, q.shape) @ request.cell + 100 * rng.normal(size=3)
    assert_same_step(stepper.step(replace(request, positions=far)), result.dq, result.dp)

    velocity = 0.1 * rng.normal(size=3)
    boosted = replace(request, momenta=p + request.masses[:, None] * velocity)
    assert_same_step(stepper.step(boosted), result.dq + 30 * FS * velocity, result.dp)


@pytest.mark.parametrize("name", ["triclinic", "smaller than the cut-off"])
def test_a_supercell_moves_like_its_cell(stepper, name):
    request = request_for(name)
    result = stepper.step(request)
    copies = {
        n: np.concatenate([getattr(request, n)] * 3) for n in ("numbers", "masses", "momenta")
    }
    positions = np.concatenate([request.positions + k * request.cell[1] for k in range(3)])
    large = replace(request, positions=positions, cell=request.cell * [[1], [3], [1]], **copies)
    assert_same_step(stepper.step(large), np.tile(result.dq, (3, 1)), np.tile(result.dp, (3, 1)))


def test_earlier_steps_do_not_show_in_a_step(stepper):
    request = replace(request_for("triclinic"), impulse=True)
    for _ in range(25):
        result, fresh = stepper.step(request), load_like(stepper).step(request)
        assert_same_step(result, fresh.dq, fresh.dp)
        request = advanced(request, result)
        squeeze = np.array([[0.996, 0.003, 0], [0, 1.001, 0], [0, 0, 0.998]])
        request = replace(
            request, cell=request.cell @ squeeze, positions=request.positions @ squeeze
        )


def load_like(stepper):
    model = stepper.model
    return Stepper(
        BuiltinModel(ModelFile(deepcopy(model.networks), model.info, {}), model.device, None)
    )


def test_a_bad_guess_changes_the_cost_but_not_the_step(stepper):
    """A predictor that lands far off places the graph wrongly, and the stepper must notice."""
    request = request_for("triclinic")
    good, misled = stepper.step(request), load_like(stepper)
    misled.model.networks.predictor.scales[0] *= 1500
    guess = misled.step(replace(request, settings=SolverSettings(iterations=0)))
    assert np.linalg.norm(guess.dq - good.dq, axis=1).max() > 0.6
    assert_same_step(misled.step(request), good.dq, good.dp)


def test_fixed_coordinates_leave_a_symplectic_map_of_the_others(stepper):
    request = request_for("triclinic")
    free = np.arange(15).reshape(5, 3) > 3
    request = replace(request, free=free, momenta=request.momenta * free)
    result = stepper.step(request)
    assert not result.dq[~free].any() and not result.dp[~free].any()
    end = advanced(request, result)
    assert_same_step(stepper.step(replace(end, momenta=-end.momenta)), -result.dq, result.dp)


def test_impulse_is_the_strain_derivative_of_the_same_function(stepper):
    """Both are first derivatives of S³, so their cross derivatives must agree."""
    request, size = request_for("triclinic"), 1e-5
    strain = np.array([[0.3, 0.5, -0.2], [0.5, -0.7, 0.1], [-0.2, 0.1, 0.9]])
    push = np.random.default_rng(1).normal(size=(2, 5, 3))

    def derivatives(stretch, move):
        deformation = np.eye(3) + stretch * strain
        inverse = np.linalg.inv(deformation)
        q, p = request.positions + move * push[0], request.momenta + move * push[1]
        state = replace(
            request, positions=q @ deformation, momenta=p @ inverse, cell=request.cell @ deformation
        )
        step_map = stepper.model.bind(gather_systems([state], torch.device("cpu")))
        zero = torch.zeros(1, 2, 5, 3, dtype=torch.float64)
        step_map.covers(zero)
        dq, dp = step_map.increments(zero)[0].numpy()
        along_push = (dq * (push[1] @ inverse)).sum() - (dp * (push[0] @ deformation)).sum()
        return along_push, -FS * (step_map.impulse()[0].numpy() * strain).sum()

    by_strain = derivatives(size, 0)[0] - derivatives(-size, 0)[0]
    by_push = derivatives(0, size)[1] - derivatives(0, -size)[1]
    assert by_strain == pytest.approx(by_push, rel=1e-6)
