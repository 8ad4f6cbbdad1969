"""What makes the torch step fit for a GPU, as far as a CPU can show it."""

import contextlib
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch
from support.networks import aluminium, thermal_request
from torch.overrides import TorchFunctionMode

from ipi_symplectic import load_model
from ipi_symplectic.models.arithmetic import exact_arithmetic
from ipi_symplectic.models.builtin import rows
from ipi_symplectic.models.transfer import to_device, to_host

GPU = torch.device("cuda", 1)


def model(direct=None, dtype="float64"):
    return load_model("al-emt-30fs", direct, device="cpu", dtype=dtype, backend="torch")


def request(**options):
    return thermal_request(aluminium(), **options)


class Traffic(TorchFunctionMode):
    """Counts the calls that would copy to or from a GPU, or wait for a number from it."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        self.counts["flags"] += name in ("__bool__", "__int__", "__float__", "item", "nonzero")
        self.counts["out"] += name in ("cpu", "tolist")
        self.counts["in"] += name == "to" and any(isinstance(x, torch.device) for x in args)
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("direct", [None, "al-sevennet-30fs"])
def test_one_copy_in_one_out_and_one_flag_an_evaluation(direct):
    stepping, first = model(direct), request()
    stepping.advance([first], False)
    grown = replace(first, cell=1.002 * first.cell, positions=1.002 * first.positions)
    second = replace(grown, impulse=True, free=np.arange(96).reshape(32, 3) > 2)
    with Traffic() as traffic:
        (step,) = stepping.advance([second], closest=True)
    assert traffic.counts == {"in": 1, "out": 1, "flags": step.evaluations}
    assert step.impulse.shape == (3, 3) and 2 < step.closest[0, 0] < 3


def test_shapes_stay_the_same_through_a_run_and_its_new_searches():
    stepping, state, seen = model(dtype="float32"), request(temperature=700.0), []
    stepping.networks.action.register_forward_pre_hook(
        lambda _, inputs: seen[-1].add(inputs[0].index.shape)
    )
    for number in range(12):
        seen.append(set())
        if number % 3 == 0:
            stepping.neighbours._searches.clear()
        (step,) = stepping.advance([state], False)
        q, p = state.positions + step.change[0], state.momenta + step.change[1]
        state = replace(state, positions=q, momenta=p)
    assert len(set.union(*seen[4:])) == 1


@pytest.mark.parametrize("direct", [None, "al-sevennet-30fs"])
@pytest.mark.parametrize("iterations", [None, 1])
def test_rows_that_were_too_short_do_not_show_in_the_step(direct, iterations):
    dense = request(iterations=iterations)
    sparse = replace(dense, cell=1.3 * dense.cell, positions=1.3 * dense.positions)
    used = model(direct)
    used.advance([replace(sparse, settings=replace(dense.settings, iterations=0))], False)
    (found,), (expected,) = used.advance([dense], False), model(direct).advance([dense], False)
    assert found.evaluations == expected.evaluations
    np.testing.assert_allclose(found.guess, expected.guess, atol=1e-11)
    np.testing.assert_allclose(found.change, expected.change, atol=1e-11)


def test_a_search_that_was_too_short_for_the_predicted_midpoint_is_renewed(monkeypatch):
    """With no skin, a search holds the pairs of free flight and no others."""
    monkeypatch.setattr(rows, "_STRAY_HEADROOM", 0.0)
    state, used, fresh = request(rattle=0.2, iterations=1), model(), model()
    used.neighbours.search_radius = used.radius = fresh.radius = used.networks.architecture.cutoff
    used.advance([state], False)
    used.neighbours._searches.clear()
    (found,), (expected,) = used.advance([state], False), fresh.advance([state], False)
    np.testing.assert_allclose(found.change, expected.change, rtol=0, atol=1e-11)


def test_a_midpoint_that_outruns_its_graph_is_solved_again():
    state, tight = request(rattle=0.15, tolerance=1e-10), model()
    tight.margin, tight.radius = 1e-3, tight.networks.architecture.cutoff + 1e-3
    tight.advance([state], False)
    (found,), (expected,) = tight.advance([state], False), model().advance([state], False)
    assert found.evaluations > expected.evaluations
    np.testing.assert_allclose(found.change, expected.change, atol=1e-8)


def test_arrays_of_any_type_and_size_survive_one_copy():
    arrays = [np.arange(3, dtype=np.int32), np.eye(3)[::-1], np.zeros((0, 3)), np.ones(5, bool)]
    tensors = to_device(arrays, torch.device("cpu"))
    for array, tensor, back in zip(arrays, tensors, to_host(tensors), strict=True):
        np.testing.assert_array_equal(tensor.numpy(), array, strict=True)
        np.testing.assert_array_equal(back, array)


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
