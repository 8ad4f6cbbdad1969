"""A native step depends on its request alone, to the bit."""

import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from support.kernels import random_request, random_stored

from ipi_symplectic import Stepper


def bits(model, request):
    result = Stepper(model).step(request)
    return np.concatenate([result.dq, result.dp, result.impulse]).tobytes()


@pytest.mark.parametrize(("layers", "corrector"), [(1, "gated"), (2, "gradient")])
def test_any_number_of_threads(native, layers, corrector):
    model = native(random_stored(0, layers=layers, corrector=corrector))
    request, found = random_request(2, "triclinic", atoms=700), set()
    for threads in (1, 2, 3, 8, 2):
        model.use_threads(threads)
        found.add(bits(model, request))
    assert len(found) == 1


@pytest.mark.parametrize("geometry", ["triclinic", "tiny cell", "slab", "cluster"])
def test_reused_neighbours_while_atoms_wander_and_the_cell_shears(native, geometry):
    stored, request = random_stored(1), random_request(3, geometry, atoms=20, iterations=1)
    model, rng = native(stored), np.random.default_rng(0)
    shear = np.eye(3) + 0.006 * rng.normal(size=(3, 3))
    drifts = 0.04 * rng.normal(size=request.positions.shape) + 0.3
    for _ in range(40):
        assert bits(model, request) == bits(native(stored), request)
        positions = (request.positions + drifts) @ shear
        request = replace(request, cell=request.cell @ shear, positions=positions)


def test_batches_and_callers_in_several_threads(native):
    stored = random_stored(2)
    requests = [random_request(seed, "triclinic", atoms=9 + seed % 2) for seed in range(20)]
    alone = [Stepper(native(stored)).step(request).dp for request in requests]
    stepper = Stepper(native(stored))
    with ThreadPoolExecutor(4) as pool:
        concurrent = list(pool.map(stepper.step, requests))
    for results in (stepper.step_batch(requests), concurrent):
        assert all(np.array_equal(r.dp, dp) for r, dp in zip(results, alone, strict=True))


def test_arrays_of_any_type_and_order(native):
    model, request = native(random_stored(3)), random_request(0, "triclinic")
    request = replace(request, momenta=request.momenta.astype(np.float32).astype(float))
    other = replace(
        request,
        numbers=request.numbers.astype(np.uint8),
        masses=request.masses.tolist(),
        cell=np.asfortranarray(request.cell),
        positions=np.repeat(request.positions, 2, axis=1)[:, ::2],
        momenta=request.momenta.astype(np.float32),
    )
    assert bits(model, other) == bits(model, request)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_or_pickled_model_steps_on(native):
    model, request = native(random_stored(4)), random_request(0, "triclinic", atoms=60)
    model.use_threads(2)
    expected = bits(model, request)
    if (child := os.fork()) == 0:
        try:
            os._exit(int(bits(model, request) != expected))
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(*(Stepper(m).step(request).dp for m in (copy, model)), atol=1e-6)
