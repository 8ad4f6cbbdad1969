"""The kernels against torch's autograd in float64, on random networks and systems."""

from dataclasses import replace

import numpy as np
import pytest
from support.agreement import DERIVATIVES, assert_same, assert_same_with_gauges
from support.kernels import GEOMETRIES, random_explicit, random_request, random_stored

from ipi_symplectic import Status

SIZES = ("small", "large")


def random_implicit(seed, **shape):
    """As in training, a pair's springs are the same from both ends, so they keep the momentum."""
    stored = random_stored(seed, **shape)
    inner = stored.weights["predictor.basis.log_inner"]
    inner[...] = (inner + inner.T) / 2
    return stored


@pytest.fixture(scope="module")
def explicit(kernels, oracle):
    return kernels(random_explicit(0)), oracle(random_explicit(0))


@pytest.fixture(scope="module")
def implicit(kernels, oracle):
    return kernels(random_implicit(1)), oracle(random_implicit(1))


@pytest.mark.parametrize("seed", range(len(GEOMETRIES)), ids=GEOMETRIES)
def test_every_geometry(explicit, seed):
    assert_same_with_gauges(*explicit, random_request(seed, GEOMETRIES[seed]))


@pytest.mark.parametrize("size", [*SIZES, "medium"])
@pytest.mark.parametrize(
    ("species", "radial", "width", "atoms"), [(1, 10, 64, 70), (3, 13, 96, 19), (1, 26, 160, 1)]
)
def test_explicit_shapes(kernels, oracle, size, species, radial, width, atoms):
    stored = random_explicit(radial, species, radial, width)
    request = random_request(width, "triclinic", species, atoms)
    assert_same_with_gauges(kernels(stored, size=size), oracle(stored), request)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(
    ("species", "radial", "width", "layers", "corrector"),
    [(1, 9, 64, 1, "gated"), (2, 11, 128, 2, "gradient"), (3, 4, 32, 2, "gated")],
)
def test_implicit_shapes(kernels, oracle, size, species, radial, width, layers, corrector):
    stored = random_implicit(
        2, species=species, radial=radial, width=width, layers=layers, corrector=corrector
    )
    request = random_request(5, "triclinic", species, **DERIVATIVES)
    assert_same_with_gauges(kernels(stored, size=size), oracle(stored), request)


@pytest.mark.parametrize("name", ["jerk", "message_mixers.2.scale"])
def test_the_comparison_notices_a_small_part_of_the_network(kernels, oracle, name):
    stored = random_implicit(0, species=1, layers=2)
    request, reference = random_request(0, "triclinic", 1, **DERIVATIVES), oracle(stored)
    stored.weights[f"action.environment.{name}"] *= 1.5
    with pytest.raises(AssertionError):
        assert_same(kernels(stored), reference, request)


def test_an_energy_near_its_bound_and_fixed_atoms(kernels, oracle):
    stored, request = random_explicit(1), random_request(1, "slab")
    stored.weights["network.readout.last.weight"] *= 100
    stored.weights["network.energy_scale"] /= 30
    free = np.random.default_rng(0).random(request.momenta.shape) > 0.3
    ours, _ = assert_same_with_gauges(kernels(stored), oracle(stored), replace(request, free=free))
    assert not ours.change[:, ~free].any()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"iterations": 0},
        {"iterations": 4, "history": 2, "mixing": 0.6},
        {"max_iterations": 2, "mixing": 0.1},
        {"solver": "anderson"},
        {"solver": "anderson", "history": 12, "iterations": 3},
        {"solver": "fixed_point", "mixing": 0.9},
    ],
    ids=str,
)
def test_every_solver_takes_the_same_path_with_fixed_atoms(implicit, options):
    request = random_request(1, "slab", tolerance=2e-5, **options)
    free = np.random.default_rng(0).random(request.momenta.shape) > 0.3
    request = replace(request, free=free, impulse=options.get("iterations") != 0)
    ours, theirs = assert_same_with_gauges(*implicit, request)
    assert not ours.change[:, ~free].any()
    assert ours.status == (Status.NOT_CONVERGED if "max_iterations" in options else Status.SOLVED)
    assert ours.residual == pytest.approx(theirs.residual, rel=0.01, abs=1e-7)


def test_another_model_may_guess_for_the_elements_that_both_know(kernels, oracle):
    action, direct = random_implicit(2, species=3), random_implicit(3, corrector="gradient")
    request = random_request(5, "triclinic", iterations=2)
    assert set(request.numbers) == {1, 8}
    assert_same(kernels(action, direct), oracle(action, direct), request)


def test_a_corrector_that_explodes_is_faded_out(kernels, oracle):
    stored, request = random_implicit(4), random_request(4, "triclinic")
    stored.weights["corrector.gates.last.weight"] *= 1e7
    ours, _ = assert_same(kernels(stored), oracle(stored), request)
    assert ours.status == Status.SOLVED


def test_a_solve_that_is_lost_starts_again_from_the_pair_forces(kernels, oracle):
    stored, request = (
        random_implicit(4, species=1),
        random_request(4, "triclinic", 1, max_iterations=20),
    )
    (sound,) = oracle(stored).advance([request], closest=False)
    stored.weights["corrector.force_scale"] *= 1e6
    (lost,) = kernels(stored).advance([request], closest=False)
    assert np.abs(lost.guess - sound.change).max() > 100 * np.abs(sound.change).max()
    assert lost.status == Status.SOLVED
    np.testing.assert_allclose(lost.change, sound.change, atol=1e-3)
