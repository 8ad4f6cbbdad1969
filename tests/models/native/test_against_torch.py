"""The native step against torch's autograd in float64, on random networks and systems."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.agreement import DERIVATIVES, assert_same
from support.kernels import GEOMETRIES, random_request, random_stored

from ipi_symplectic import SolverSettings, Status, load_model
from ipi_symplectic.models.storage import write_stored

seeded = settings(max_examples=5, deadline=None, derandomize=True, database=None)
SHAPES = st.fixed_dictionaries(
    {
        "species": st.sampled_from([2, 3, 1, 5]),
        "radial": st.sampled_from([5, 4, 9, 12, 13, 26]),
        "width": st.sampled_from([32, 96]),
        "layers": st.sampled_from([2, 1]),
        "corrector": st.sampled_from(["gated", "gradient"]),
    }
)


@pytest.fixture(scope="module")
def oracle(tmp_path_factory):
    folder = tmp_path_factory.mktemp("oracle")

    def load(*stored):
        paths = [folder / f"{k}.safetensors" for k in range(len(stored))]
        for path, each in zip(paths, stored, strict=True):
            write_stored(path, each)
        return load_model(*paths, device="cpu", dtype="float64", backend="torch")

    return load


@pytest.mark.parametrize("geometry", GEOMETRIES)
@seeded
@given(seed=st.integers(0, 10_000), shape=SHAPES, atoms=st.sampled_from([11, 1, 2, 19]))
def test_the_guess_the_derivatives_and_the_preconditioner(
    native, oracle, geometry, seed, shape, atoms
):
    stored = random_stored(seed, **shape)
    model, reference = native(stored), oracle(stored)
    for options in (DERIVATIVES, {"iterations": 1}):
        request = random_request(seed, geometry, shape["species"], atoms, **options)
        assert_same(model, reference, request)


@pytest.mark.parametrize("name", ["jerk", "path", "message_mixers.2.scale", "summary.first_bias"])
def test_the_comparison_notices_a_small_part_of_the_network(native, oracle, name):
    stored, request = random_stored(0, layers=2), random_request(0, "triclinic", **DERIVATIVES)
    reference = oracle(stored)
    assert_same(native(stored), reference, request)
    stored.weights[f"action.environment.{name}"] *= 1.5
    with pytest.raises(AssertionError):
        assert_same(native(stored), reference, request)


@pytest.mark.parametrize("solver", ["preconditioned", "anderson", "fixed_point"])
@pytest.mark.parametrize(
    "options",
    [{}, {"mixing": 0.6}, {"history": 1}, {"iterations": 4}, {"max_iterations": 2, "mixing": 0.1}],
    ids=str,
)
def test_every_solver_takes_the_same_path_with_fixed_atoms(native, oracle, solver, options):
    if solver == "fixed_point" and "history" in options:
        options = {"iterations": 0}
    stored = random_stored(1)
    request = random_request(1, "slab", solver=solver, tolerance=2e-5, **options)
    free = np.random.default_rng(0).random(request.momenta.shape) > 0.3
    request = replace(request, free=free, impulse=options.get("iterations") != 0)
    ours, theirs = assert_same(native(stored), oracle(stored), request)
    assert not ours.change[:, ~free].any()
    assert ours.status == (Status.NOT_CONVERGED if "max_iterations" in options else Status.SOLVED)
    assert ours.residual == pytest.approx(theirs.residual, rel=0.01, abs=1e-7)


def test_another_model_may_guess_for_the_elements_that_both_know(native, oracle):
    action, direct = random_stored(2, species=3), random_stored(3, corrector="gradient")
    request = random_request(5, "triclinic", iterations=2)
    ours, theirs = assert_same(native(action, direct), oracle(action, direct), request)
    assert set(request.numbers) == {1, 8}
    np.testing.assert_allclose(ours.closest, theirs.closest, atol=0.05)


def test_a_corrector_that_explodes_is_faded_out(native, oracle):
    stored, request = random_stored(4), random_request(4, "triclinic")
    (sound,) = native(stored).advance([request], closest=False)
    stored.weights["corrector.gates.last.weight"] *= 1e7
    ours, _ = assert_same(native(stored), oracle(stored), request)
    assert ours.status == Status.SOLVED and ours.evaluations <= sound.evaluations + 1
    np.testing.assert_allclose(ours.change, sound.change, atol=1e-3)


def test_a_solve_that_is_lost_starts_again_from_the_pair_forces(native):
    stored, request = random_stored(4), random_request(4, "triclinic", max_iterations=20)
    (sound,) = native(stored).advance([request], closest=False)
    stored.weights["corrector.force_scale"] *= 1e5
    (lost,) = native(stored).advance([request], closest=False)
    assert np.abs(lost.guess - sound.change).max() > 100 * np.abs(sound.change).max()
    assert lost.status == Status.SOLVED
    np.testing.assert_allclose(lost.change, sound.change, atol=1e-3)


@pytest.mark.slow
@pytest.mark.xdist_group("widths")
@pytest.mark.parametrize("lanes", [4, 8, 16])
@pytest.mark.parametrize(("layers", "corrector"), [(1, "gated"), (2, "gradient")])
def test_every_vector_width(of_width, oracle, lanes, layers, corrector):
    stored = random_stored(6, layers=layers, corrector=corrector)
    model, reference = of_width(stored, lanes), oracle(stored)
    for seed, geometry in enumerate(("triclinic", "slab", "tiny cell")):
        request = random_request(seed, geometry, atoms=40)
        assert_same(model, reference, replace(request, settings=SolverSettings(iterations=2)))
