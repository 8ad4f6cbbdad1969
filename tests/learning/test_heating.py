"""The estimate of an explicit model's drift, against the heating of its own run."""

import dataclasses

import numpy as np
import torch
from ase.build import bulk

from ipi_symplectic.analysis.rollout import Rollout
from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.learning.heating import estimated_drift
from ipi_symplectic.models.builtin.storage import read_model
from ipi_symplectic.models.catalogue import shipped_models
from ipi_symplectic.training.stepping import runnable

SUBSTEPS = 6


def with_step(timestep):
    """An explicit model's forces hold no velocities, so it can take a step of any length."""
    model = read_model(shipped_models()["al-emt-30fs-explicit"])
    return dataclasses.replace(model, info=dataclasses.replace(model.info, timestep=timestep))


def warm_run(timestep):
    stepper, rng = (
        runnable(with_step(timestep), torch.device("cpu"), "auto"),
        np.random.default_rng(0),
    )
    run = Rollout.thermal(stepper, bulk("Al", a=4.05, cubic=True).repeat(3), 600.0, rng)
    list(run.steps(round(2000 / timestep), rng))
    return run


def estimate(timestep, frames=12 * SUBSTEPS):
    states = [state for state, _ in warm_run(timestep / SUBSTEPS).steps(frames)]
    system = (states[0].numbers, states[0].masses, states[0].cell, timestep / SUBSTEPS)
    path = (np.array([getattr(s, name) for s in states]) for name in ("positions", "momenta"))
    return estimated_drift(with_step(timestep), None, Trajectory(*system, *path))


def test_the_estimate_is_of_the_size_of_the_true_heating():
    timestep, steps = 48.0, 400  # In a longer run, the heat would raise its own rate.
    kinetic = [
        1000 * np.mean(state.momenta**2 / state.masses[:, None]) * 1.5
        for state, _ in warm_run(timestep).steps(steps)
    ]
    # In a crystal, half of the heat is kinetic.
    heating = 2 * np.polyfit(np.arange(steps) * timestep / 1000, kinetic, 1)[0]
    assert heating / 2.5 < estimate(timestep) < 2.5 * heating
    assert estimate(30.0) < 0.2 * heating


def test_a_short_reference_gives_no_estimate():
    assert estimate(30.0, frames=9 * SUBSTEPS) == 0
