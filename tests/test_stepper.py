"""The Python interface: loading models, refusing what they were not made for, and batches."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import safetensors.torch
import torch
from ase.build import bulk
from support.leapfrog import Leapfrog
from support.networks import aluminium, random_model_file, thermal_request

from ipi_symplectic import (
    InputError,
    ModelError,
    SolverError,
    SolverSettings,
    Status,
    Stepper,
    load_model,
)
from ipi_symplectic.models.catalogue import shipped_models
from ipi_symplectic.models.storage import FORMAT, read_stored, write_stored
from ipi_symplectic.step import next_step


@pytest.fixture
def stepper():
    return Stepper(load_model("al-emt-30fs"))


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"timestep": 20.0}, ModelError, "time step of 30 fs, got 20 fs"),
        ({"timestep": 300.0}, ModelError, "got 300 fs; .* or set repeat to 10,"),
        ({"repeat": 4}, ModelError, "with repeat = 4 makes 120 fs, got 30 fs; .* to 120 fs"),
        ({"repeat": 1.5, "timestep": 45.0}, InputError, "repeat must be a whole number"),
        ({"settings": SolverSettings(iterations=0), "reversible": True}, ModelError, "metropolis"),
        ({"numbers": np.full(32, 29)}, ModelError, "does not know the element Cu, only Al"),
        ({"masses": np.full(32, 26.0)}, ModelError, "mass of 26.98.* u for Al, got 26 u"),
        ({"momenta": np.full((32, 3), np.nan)}, InputError, "NaN or infinity in the momenta"),
        ({"positions": np.zeros((31, 3))}, InputError, r"shape \(32, 3\)"),
        ({"positions": np.zeros((32, 3)), "momenta": np.zeros((32, 3))}, SolverError, "NaN"),
        ({"cell": np.ones((3, 3))}, InputError, "cell is flat"),
        ({"cell": 0.8 * np.eye(3)}, InputError, "too dense"),
        ({"settings": SolverSettings(tolerance=1e-12)}, SolverError, "did not converge"),
        ({"settings": SolverSettings(iterations=2), "reversible": True}, ModelError, "metropolis"),
    ],
)
def test_what_the_model_was_not_made_for_is_refused(stepper, change, error, words):
    with pytest.raises(error, match=words):
        stepper.step(replace(thermal_request(aluminium()), **change))


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_n_repeats_are_n_steps(backend):
    stepper = Stepper(load_model("al-emt-30fs", backend=backend, compile="off"))
    free = np.arange(96).reshape(32, 3) > 4
    first = replace(thermal_request(aluminium()), impulse=True)
    starts = [first, replace(first, momenta=-first.momenta, free=free)]
    together = stepper.step_batch([replace(start, timestep=120.0, repeat=4) for start in starts])
    for state, result in zip(starts, together, strict=True):
        steps = []
        for _ in range(4):
            steps.append(stepper.step(state))
            state = next_step(state, steps[-1].dq, steps[-1].dp)
        for name in ("dq", "dp", "impulse", "evaluations"):
            total = sum(getattr(step, name) for step in steps)
            rounding = 0 if backend == "native" else 1e-3 * np.abs(total).max()
            np.testing.assert_allclose(getattr(result, name), total, rtol=0, atol=rounding)
        assert result.gap == pytest.approx(steps[-1].gap, rel=0.02)


def test_nan_inside_a_repeat_ends_that_system_alone(stepper):
    sound = replace(thermal_request(aluminium()), timestep=90.0, repeat=3)
    broken = replace(sound, positions=np.zeros((32, 3)), momenta=np.zeros((32, 3)))
    failed, result = stepper.step_batch([broken, sound])
    assert failed.status is Status.NOT_FINITE
    np.testing.assert_array_equal(result.dq, stepper.step(sound).dq)


def test_an_explicit_model_warns_once_of_solver_options_and_takes_the_same_step():
    stepper = Stepper(Leapfrog())
    plain = replace(thermal_request(aluminium(1)), timestep=3.0, settings=SolverSettings())
    direct = replace(plain, settings=SolverSettings(iterations=0), impulse=True, reversible=True)
    results = [stepper.step(request) for request in (plain, direct, direct)]
    assert [len(result.warnings) for result in results] == [0, 1, 0]
    assert "no effect" in results[1].warnings[0] and results[1].gap == 0.5
    np.testing.assert_array_equal(results[0].dp, results[1].dp)


def test_leaving_the_training_range_warns_once(stepper):
    dense = bulk("Al", a=3.0, cubic=True).repeat(3)
    hot = thermal_request(dense, temperature=2500.0, rattle=0.0, iterations=0)
    said = " ".join(stepper.step_batch([hot])[0].warnings)
    assert "the temperature is 2" in said and "the volume is 6.75" in said and "Al-Al pair" in said
    assert not any(stepper.step_batch([hot])[0].warnings for _ in range(12))
    assert not Stepper(stepper.model).step(thermal_request(aluminium())).warnings


def test_a_pair_of_elements_that_training_never_met_is_named(tmp_path):
    stored = read_stored(shipped_models()["gete-sevennet-30fs"])
    del stored.info.states.closest["Ge-Ge"]
    write_stored(tmp_path / "dilute", stored)
    model = load_model(tmp_path / "dilute", allow_unfit=True)
    atoms = bulk("GeTe", "rocksalt", a=6.0, cubic=True).repeat(2)

    def warnings():
        request = thermal_request(atoms, temperature=600.0, iterations=0)
        return " ".join(Stepper(model).step(request).warnings)

    assert re.search("one Ge-Ge pair is [34].* never met such a pair", warnings())
    atoms.symbols[1:] = "Te63"
    assert "Ge-Ge" not in warnings()


def test_a_batch_of_mixed_sizes_and_cells_equals_single_steps():
    stepper = Stepper(load_model("al-emt-30fs", dtype="float64"))
    structures = [aluminium(), bulk("Al").repeat((2, 4, 4)), aluminium(1), aluminium()]
    requests = [
        replace(thermal_request(atoms, temperature=100.0 + 200 * k, seed=k), impulse=True)
        for k, atoms in enumerate(structures)
    ]
    for request, together in zip(requests, stepper.step_batch(requests), strict=True):
        alone = stepper.step(request)
        assert together.evaluations == alone.evaluations
        np.testing.assert_allclose(together.dp, alone.dp, atol=1e-11)
        np.testing.assert_allclose(together.impulse, alone.impulse, atol=1e-8)


def test_float32_is_as_good_as_the_tolerance_and_conserves_momentum(stepper):
    request = thermal_request(aluminium())
    exact = replace(request, settings=SolverSettings(tolerance=1e-11))
    reference = Stepper(load_model("al-emt-30fs", dtype="float64")).step(exact)
    result = stepper.step(request)
    assert result.evaluations <= 4
    assert np.linalg.norm(result.dp - reference.dp) < 1e-4 * np.linalg.norm(reference.dp)
    np.testing.assert_allclose(result.dp.sum(axis=0), 0, atol=1e-8)


def test_missing_damaged_and_newer_files(tmp_path):
    path = random_model_file(tmp_path / "model.safetensors")
    whole = path.read_bytes()
    with pytest.raises(ModelError, match="no model file al-emt.*al-emt-30fs"):
        load_model("al-emt")
    for content in (b"", b"hello", whole[:-100], whole[:-9] + b"\x55" * 9):
        path.write_bytes(content)
        with pytest.raises(ModelError, match="damaged"):
            load_model(path)
    safetensors.torch.save_file({"x": torch.zeros(1)}, path, {FORMAT: json.dumps({"version": 4})})
    with pytest.raises(ModelError, match="version 4.*upgrade"):
        load_model(path)


@pytest.mark.parametrize("device", ["cuda:99", "gpu"])
def test_a_device_that_is_not_there(device):
    with pytest.raises(InputError, match="device"):
        load_model("al-emt-30fs", device=device)


def test_no_tensor_is_made_on_the_default_device(stepper):
    """With the default device elsewhere, a tensor that is made without a device cannot mix in."""
    request = replace(
        thermal_request(aluminium()), impulse=True, free=np.arange(96).reshape(32, 3) > 2
    )
    expected = stepper.step(request)
    with torch.device("meta"):
        result = Stepper(stepper.model).step(request)
    np.testing.assert_allclose(result.dp, expected.dp, atol=1e-5)
