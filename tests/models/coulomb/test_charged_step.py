"""The step of a model with charges, its file, and what cannot hold it."""

import json
from dataclasses import replace

import numpy as np
import pytest
import safetensors
import torch
from support.kernels import GEOMETRIES, charged, random_explicit, random_request, random_stored
from support.networks import advanced, symplectic_defect, thermal_request

from ipi_symplectic import Stepper, load_model
from ipi_symplectic.demo.comparison import SYSTEMS
from ipi_symplectic.errors import ModelError
from ipi_symplectic.models.coulomb.kicks import kick
from ipi_symplectic.models.loading import builtin_model
from ipi_symplectic.models.metatomic.export import export_model
from ipi_symplectic.models.native.model import NativeModel
from ipi_symplectic.models.storage import FORMAT, read_stored, write_stored
from ipi_symplectic.step import Status
from ipi_symplectic.units import FS

KINDS = {"implicit": random_stored, "explicit": random_explicit}


def stepper_of(stored, dtype=None):
    return Stepper(builtin_model([stored], "cpu", dtype, "off", "auto"))


@pytest.fixture(scope="module", params=KINDS)
def stored(request):
    return charged(KINDS[request.param](0))


@pytest.mark.parametrize("geometry", ["triclinic", "slab", "cluster"])
def test_the_step_is_symplectic(stored, geometry):
    request = replace(random_request(1, geometry, atoms=4, tolerance=1e-11), impulse=False)
    assert symplectic_defect(stepper_of(stored, "float64"), request) < 1e-7


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_the_reversed_step_returns_and_momentum_is_conserved(stored, geometry):
    request, stepper = random_request(2, geometry, tolerance=1e-6), stepper_of(stored)
    (result,) = stepper.step_batch([request])
    end = advanced(request, result)
    (back,) = stepper.step_batch([replace(end, momenta=-end.momenta)])
    np.testing.assert_allclose([back.dq, back.dp], [-result.dq, result.dp], atol=1e-5)
    np.testing.assert_allclose(result.dp.sum(axis=0), 0, atol=1e-7)
    (bare,) = Stepper(NativeModel(stored)).step_batch([request])
    assert geometry == "tiny cell" or np.abs(result.dp - bare.dp).max() > 0.01


@pytest.mark.parametrize("first", [True, False])
def test_a_kicks_impulse_is_the_strain_derivative_of_its_generator(stored, first):
    """At the midpoint, S³ = p̄·Δq − action, which is the kick's duration times V."""
    request, charges = random_request(2, "triclinic"), stored.info.charges
    found, strain = kick(charges, request, first), np.random.default_rng(0).normal(size=(3, 3))

    def generator(size):
        deformation = np.eye(3) + size * strain
        state = replace(
            request,
            cell=request.cell @ deformation,
            positions=(request.positions + found.change[0] / 2) @ deformation,
            momenta=(request.momenta + found.change[1] / 2) @ np.linalg.inv(deformation).T,
        )
        (dq, dp), _, action = kick(charges, state, first)
        return ((state.momenta + dp / 2) * dq).sum() / FS - action

    slope = (generator(1e-5) - generator(-1e-5)) / 2e-5
    assert -slope == pytest.approx((found.impulse * strain).sum(), rel=1e-3)


def test_fixed_atoms_stay_and_a_repeat_is_its_single_steps(stored):
    request, stepper = random_request(2, "triclinic"), stepper_of(stored)
    free = np.random.default_rng(0).random(request.positions.shape) > 0.3
    state = request = replace(request, free=free, momenta=0.3 * request.momenta)
    (whole,), impulse = stepper.step_batch([replace(request, timestep=15.0, repeat=3)]), 0
    for _ in range(3):
        (result,) = stepper.step_batch([state])
        state, impulse = advanced(state, result), impulse + result.impulse
    np.testing.assert_allclose(request.positions + whole.dq, state.positions, atol=1e-12)
    np.testing.assert_allclose(whole.impulse, impulse, rtol=1e-12)
    assert not whole.dq[~free].any() and whole.dq[free].all()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
def test_a_gpu_agrees_with_the_cpu_and_repeats_to_the_bit():
    request = thermal_request(SYSTEMS["water"].atoms().repeat(2), 2.0, rattle=0, tolerance=1e-5)
    gpu, cpu = (Stepper(load_model("water-qtip4pf-2fs", device=name)) for name in ("cuda", "cpu"))
    np.testing.assert_allclose(gpu.step(request).dp, cpu.step(request).dp, atol=1e-4)
    assert np.array_equal(gpu.step(request).dp, gpu.step(request).dp)


def test_an_absurd_state_fails_alone(stored):
    request = random_request(2, "triclinic")
    wild = replace(request, momenta=1e30 * request.momenta)
    failed, sound = stepper_of(stored).step_batch([wild, request])
    assert failed.status is Status.NOT_FINITE and np.isfinite(sound.dp).all()


def test_only_a_file_with_charges_has_the_new_version(stored, tmp_path):
    versions = []
    for model in (replace(stored, info=replace(stored.info, charges=None)), stored):
        write_stored(path := tmp_path / "model.safetensors", model)
        assert read_stored(path).info.charges == model.info.charges
        with safetensors.safe_open(path, "numpy") as file:
            versions.append(json.loads(file.metadata()[FORMAT])["version"])
    assert versions == [2, 3]


def test_what_cannot_hold_the_charges_is_refused(tmp_path):
    stored, plain = charged(random_stored(0)), tmp_path / "plain.safetensors"
    write_stored(path := tmp_path / "salt.safetensors", stored)
    write_stored(plain, random_stored(0))
    with pytest.raises(ModelError, match="a metatomic file cannot hold"):
        export_model(str(path), tmp_path / "exported")
    with pytest.raises(ModelError, match="only one of"):
        load_model(path, direct=plain, device="cpu")
    with pytest.raises(ModelError, match="the C interface lacks"):
        NativeModel(replace(stored, weights=stored.weights | {"charges": np.ones(2)}))
