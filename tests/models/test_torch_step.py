"""The step in plain torch: it repeats, loses no pair, and keeps all digits on a GPU."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest
import torch
from support.networks import aluminium, thermal_request

from ipi_symplectic import load_model
from ipi_symplectic.models.arithmetic import exact_arithmetic
from ipi_symplectic.models.builtin.graph import FAR, build_graph

GPU = torch.device("cuda", 1)


def model(dtype="float64"):
    return load_model("al-emt-30fs", device="cpu", dtype=dtype, backend="torch")


def request(**options):
    return thermal_request(aluminium(), **options)


@pytest.mark.parametrize("name", ["al-emt-30fs", "al-emt-30fs-explicit"])
def test_a_step_has_the_same_bits_alone_in_a_batch_and_after_others(name):
    used, fresh = (load_model(name, device="cpu", backend="torch") for _ in range(2))
    own = replace(request(), impulse=True)
    dense = replace(request(seed=1), cell=0.9 * own.cell, positions=0.9 * own.positions)
    used.advance([dense], False)
    (_, found), (expected,) = used.advance([dense, own], True), fresh.advance([own], True)
    for part in ("change", "guess", "impulse", "closest"):
        np.testing.assert_array_equal(getattr(found, part), getattr(expected, part))


def test_a_step_is_taken_inside_the_callers_inference_mode():
    stepping = model()
    with torch.inference_mode():
        (found,) = stepping.advance([request()], False)
    np.testing.assert_array_equal(found.change, stepping.advance([request()], False)[0].change)


def test_an_explicit_step_that_outruns_its_graph_is_taken_again():
    tight, wide = (load_model("al-emt-30fs-explicit", None, "cpu", "float64") for _ in range(2))
    tight.margin, wide.margin, calls = 1e-3, 2.0, []
    tight.networks.register_forward_hook(lambda *_: calls.append(1))
    state = request(rattle=0.15, temperature=2000.0)
    (found,), (expected,) = tight.advance([state], False), wide.advance([state], False)
    assert len(calls) > 1
    np.testing.assert_allclose(found.change, expected.change, rtol=0, atol=1e-12)


def test_a_midpoint_that_outruns_its_graph_is_solved_again():
    state, tight = request(rattle=0.15, tolerance=1e-10), model()
    tight.margin = 1e-3
    tight.advance([state], False)
    (found,), (expected,) = tight.advance([state], False), model().advance([state], False)
    assert found.evaluations > expected.evaluations
    np.testing.assert_allclose(found.change, expected.change, atol=1e-8)


@pytest.mark.parametrize("cell", [np.zeros((3, 3)), np.diag([0.0, 9.0, 9.0])])
def test_atoms_that_have_flown_far_off_keep_their_own_pairs(cell):
    positions = np.array([[0, 0, 0], [1e7, 0, 0], [2, 0, 0], [1e7 + 3, 1, 0]])
    graph = build_graph(np.zeros(4, int), 1, cell, positions, 4.0, torch.float64)
    assert graph.index[:, 0, 0].tolist() == [2, 3, 0, 1] and (graph.vectors[..., 1:] == FAR).all()
    expected = positions[[2, 3, 0, 1]] - positions
    np.testing.assert_allclose(graph.vectors[:, :, 0, 0].T, expected, atol=1e-8)


@contextlib.contextmanager
def tf32(owner, name, on, off):
    if not hasattr(owner, name):
        pytest.skip(f"this version of torch has no {name}")
    setattr(owner, name, on)
    try:
        yield lambda: getattr(owner, name) == on
    finally:
        setattr(owner, name, off)
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(
    "switch", [("allow_tf32", True, False), ("fp32_precision", "tf32", "ieee")]
)
def test_a_step_has_no_tf32_and_the_caller_gets_it_back(switch):
    stepping, during = model(dtype="float32"), []
    stepping.networks.action.register_forward_pre_hook(
        lambda *_: during.append(torch.backends.cuda.matmul.allow_tf32)
    )
    with tf32(torch.backends.cuda.matmul, *switch) as is_on:
        stepping.advance([request(iterations=1)], False)
        assert during == [False] and is_on()


@pytest.mark.slow
def test_a_gpu_sums_in_order_until_its_last_thread_is_done(monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    first, second = contextlib.ExitStack(), contextlib.ExitStack()
    first.enter_context(exact_arithmetic(GPU))
    with second:
        second.enter_context(exact_arithmetic(GPU))
        first.close()
        assert torch.are_deterministic_algorithms_enabled()
    assert not torch.are_deterministic_algorithms_enabled()
    assert torch.utils.deterministic.fill_uninitialized_memory
