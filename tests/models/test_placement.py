"""Which device and code a built-in model gets on a GPU node. Models on the CPU play the GPU's."""

import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

from ipi_symplectic import ModelError, Stepper, load_model
from ipi_symplectic.models import loading, placement
from ipi_symplectic.models.gpu_check import trial_request
from ipi_symplectic.models.native.model import NativeModel

gpu_model = pytest.importorskip("ipi_symplectic.models.gpu.model")
NAME = "al-emt-30fs-explicit"


@pytest.fixture
def node(monkeypatch):
    """Pretends that there is a GPU. Put a function of the weights into it, to spoil the kernels."""
    faults, in_torch = [], placement.paired_in_torch

    def on_gpu(model, device, backend):
        played = type("Played", (), {"device": device, "backend": backend})()
        for name in ("info", "advance", "advance_repeatedly"):
            setattr(played, name, getattr(model, name))
        return played

    def kernels(stored, device, tuning):
        weights = {name: array.copy() for name, array in stored[0].weights.items()}
        for fault in faults:
            fault(weights, tuning)
        return on_gpu(NativeModel(replace(stored[0], weights=weights)), device, "triton")

    monkeypatch.setattr(loading, "may_have_gpu", lambda: True)
    monkeypatch.setattr(placement, "gpu_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(gpu_model, "GpuModel", kernels)
    monkeypatch.setattr(
        placement,
        "paired_in_torch",
        lambda stored, gpu, dtype: on_gpu(
            in_torch(stored, torch.device("cpu"), dtype), gpu, "torch"
        ),
    )
    return faults


def place(model, side, replicas=1, repeat=1):
    """Step cubes of this many atoms along an edge, and return where that was done."""
    request = replace(trial_request(model.info, side), timestep=30.0 * repeat, repeat=repeat)
    assert np.isfinite(Stepper(model).step_batch([request] * replicas)[0].dp).all()
    return f"{model.device} {model.backend}"


def test_auto_picks_by_the_size_of_each_request_and_says_so_once(node, caplog):
    model = load_model(NAME)
    sizes = [(3,), (4,), (3,), (3, 2), (3, 1, 10), (2, 1, 10)]
    cpu, gpu = "cpu native", "cuda triton"
    assert [place(model, *size) for size in sizes] == [cpu, gpu, cpu, gpu, gpu, cpu]
    said = [record.message for record in caplog.records]
    assert len(said) == 2 and "picked cpu (native)" in said[0] and "for 64 atoms" in said[1]
    assert place(pickle.loads(pickle.dumps(model)), 4) == gpu


@pytest.mark.parametrize(
    ("options", "small", "large"),
    [
        ({"device": "cuda:1"}, "cuda:1 triton", "cuda:1 triton"),
        ({"device": "auto:1"}, "cpu native", "cuda:1 triton"),
        ({"device": "cpu"}, "cpu native", "cpu native"),
        ({"backend": "native"}, "cpu native", "cpu native"),
        ({"compile": "off"}, "cpu native", "cpu native"),
        ({"device": "cuda", "compile": "off"}, "cuda torch", "cuda torch"),
        ({"device": "cuda", "backend": "torch"}, "cuda torch", "cuda torch"),
        ({"device": "cuda", "backend": "torch", "compile": "on"}, "cuda triton", "cuda triton"),
        ({"dtype": "float64"}, "cpu torch", "cuda torch"),
    ],
    ids=str,
)
def test_options(node, options, small, large):
    model = load_model(NAME, **options)
    assert (place(model, 2), place(model, 4)) == (small, large)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_driver_without_a_card_leaves_the_cpu_in_silence(node, monkeypatch, caplog, dtype):
    monkeypatch.setattr(placement, "gpu_count", lambda: 0)
    assert place(load_model(NAME, dtype=dtype), 4).startswith("cpu") and not caplog.text


def no_compiler(weights, tuning):
    raise RuntimeError("Failed to find C compiler.\nMore lines")


def wrong(weights, tuning):
    weights["pairs.control_points"] *= 1.01


@pytest.mark.parametrize(("fault", "words"), [(no_compiler, "C compiler.)"), (wrong, "differs")])
@pytest.mark.parametrize(("device", "instead"), [("auto", "cpu native"), ("cuda", "cuda torch")])
def test_kernels_that_fail_give_way_and_say_why_once(node, caplog, fault, words, device, instead):
    node.append(fault)
    model = load_model(NAME, device=device)
    assert [place(model, side) for side in (4, 5, 4)] == [instead] * 3
    (record,) = caplog.records
    assert words in record.message


def test_the_kernels_for_each_size_are_checked(node, caplog):
    node.append(lambda weights, tuning: tuning.tile > 16 and wrong(weights, tuning))
    model = load_model(NAME)
    assert (place(model, 4), place(model, 14)) == ("cuda triton", "cpu native")
    assert "differs from the CPU's" in caplog.text


def test_a_named_gpu_that_fails_is_an_error(node, monkeypatch):
    def broken(stored, device, dtype):
        if device.type == "cuda":
            raise RuntimeError("CUDA error: no kernel image is available")
        return NativeModel(*stored)

    node.append(no_compiler)
    monkeypatch.setattr(placement, "paired_in_torch", broken)
    with pytest.raises(ModelError, match="failed on cuda .CUDA error: no kernel image"):
        load_model(NAME, device="cuda")


def test_a_small_system_does_not_wait_for_torch():
    code = f"""
import sys
from ipi_symplectic import Stepper, load_model
from ipi_symplectic.models import gpu_check, loading
loading.may_have_gpu = lambda: True
model = load_model("{NAME}")
Stepper(model).step_batch([gpu_check.trial_request(model.info)])
assert "torch" not in sys.modules and "triton" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and "picked cpu (native)" in done.stderr, done.stderr
