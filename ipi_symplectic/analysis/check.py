"""Whether a model's step has the structure of Hamiltonian dynamics, measured from outside."""

import math
from dataclasses import dataclass, replace

import numpy as np
from ase import Atoms

from ipi_symplectic.analysis import limits
from ipi_symplectic.analysis.rollout import SETTLING_STEPS, Rollout, drift_of_runs
from ipi_symplectic.errors import SolverError
from ipi_symplectic.mechanics.thermal import kinetic_energy, thermal_spread
from ipi_symplectic.models.loading import builtin_path, load_model
from ipi_symplectic.models.storage import read_stored
from ipi_symplectic.potentials import NAMES
from ipi_symplectic.potentials.evaluator import Evaluator
from ipi_symplectic.potentials.guard import Guard
from ipi_symplectic.step import SolverSettings, StepRequest
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.units import FS, KB

_EXACT = SolverSettings(tolerance=1e-10, max_iterations=200)
_DIRECTIONS = 3


@dataclass(frozen=True)
class Measure:
    """One measurement, and the largest value that a sound model may give."""

    name: str
    value: float
    limit: float
    detail: str

    @property
    def passed(self) -> bool:
        """Whether the value is within the limit; NaN is not."""
        return bool(abs(self.value) <= self.limit)


@dataclass(frozen=True)
class CheckOptions:
    """The settings of ``check``.

    :param temperature: in K; by default the middle of the model's range, or else 300.
    :param calculator: for the energies; by default the one that a built-in model learned.
    """

    direct: str | None = None
    calculator: str | None = None
    temperature: float | None = None
    steps: int = 200
    symmetrize: bool = True
    device: str = "auto"
    backend: str = "auto"


def check_model(source: str, atoms: Atoms, options: CheckOptions) -> list[Measure]:
    """Test the map in float64, then run it in the model's own precision with default settings."""
    exact, usual = (
        Stepper(
            load_model(
                source,
                options.direct,
                options.device,
                dtype,
                options.symmetrize,
                backend=backend,
                allow_unfit=True,
            )
        )
        for dtype, backend in (("float64", "torch"), (None, options.backend))
    )
    states = usual.model.info.states
    temperature = options.temperature or (sum(states.temperature) / 2 if states else 300.0)
    rng = np.random.default_rng(0)
    warm_up = Rollout.thermal(usual, atoms, temperature, rng)
    warm_up.settle(SETTLING_STEPS, rng)
    state = warm_up.last_sound
    try:
        measures = _structure(exact, replace(state, settings=_EXACT), temperature, rng)
    except SolverError as error:
        measures = [Measure("structure", math.nan, 0.0, f"not measured, since {error}")]
    calculator = options.calculator or _learned_potential(source)
    return measures + _dynamics(
        Rollout(usual, state), atoms, temperature, options.steps, calculator
    )


def _learned_potential(source: str) -> str | None:
    path = builtin_path(source)
    names = read_stored(path).training.get("calculators", []) if path else []
    return names[0] if len(names) == 1 and names[0] in NAMES else None


def _structure(
    stepper: Stepper, state: StepRequest, temperature: float, rng: np.random.Generator
) -> list[Measure]:
    # In these units a thermal momentum is 1, as is the way that it carries an atom in one step.
    momentum = thermal_spread(state.masses, temperature)
    units = np.stack([state.timestep * FS * momentum / state.masses[:, None], momentum])
    start, reverse = np.stack([state.positions, state.momenta]), np.array([1, -1])[:, None, None]

    def step(point: np.ndarray) -> np.ndarray:
        result = stepper.step(replace(state, positions=point[0], momenta=point[1]))
        return point + np.stack([result.dq, result.dp])

    def areas(vectors: np.ndarray) -> np.ndarray:
        products = np.einsum("anx,bnx->ab", vectors[:, 0], vectors[:, 1])
        return products - products.T

    end, size = step(start), 1e-4
    before = rng.normal(size=(_DIRECTIONS, *start.shape))
    after = np.array([step(start + v) - step(start - v) for v in size * units * before])
    defect = np.abs(areas(after / (2 * size * units)) - areas(before)).max() / start.size**0.5
    miss = (reverse * step(reverse * end) - start) / units
    net = np.linalg.norm((end - start)[1].sum(axis=0)) / np.linalg.norm(momentum)
    return [
        Measure("symplecticity", defect, 1e-4, "relative change of phase-space areas in a step"),
        Measure("reversibility", miss.std(), 1e-6, "miss of a reversed step, in thermal units"),
        Measure("momentum", float(net), 1e-6, "change of the total in a step, in thermal units"),
    ]


def _dynamics(
    run: Rollout, atoms: Atoms, temperature: float, steps: int, calculator: str | None
) -> list[Measure]:
    potential = None if calculator is None else Evaluator(atoms, Guard().load(calculator))
    stride = 1 if potential is None else max(1, steps // 40)
    frames, evaluations, _ = run.sample(steps, at=range(0, steps, stride))
    if run.failure:
        return [Measure("convergence", 1, 0, f"at step {len(evaluations) + 1}, {run.failure}")]
    kinetic = kinetic_energy(frames[:, 1], run.state.masses)
    # With no potential, equipartition must stand in for its half of the energy.
    rest = kinetic if potential is None else [potential.energy(q) for q in frames[:, 0]]
    times = np.arange(len(frames)) * stride * run.state.timestep / 1000
    slope = drift_of_runs(times, [1000 * (kinetic + rest) / len(atoms)])
    span = steps * run.state.timestep / 1000
    limit = limits.CHECK_HEATING * 1000 * KB * temperature / span
    limit += limits.SIGNIFICANT * np.nan_to_num(slope.error)
    source = calculator or "the kinetic energy alone; give --calculator for a sharper test"
    counts = f"{np.mean(evaluations):.1f} S³ evaluations per step, at most {max(evaluations)}"
    failures = f"failed solves in {steps} steps; {counts}"
    if run.stepper.model.info.explicit:
        failures = f"untrusted steps among {steps}; an explicit step needs no iteration"
    return [
        Measure("convergence", 0, 0, failures),
        Measure("drift", slope.value, limit, f"{slope} meV/atom/ps in {span:g} ps, from {source}"),
    ]
