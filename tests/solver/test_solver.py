"""Every solver on harmonic oscillators, whose S³ and whose flow are known."""

import math

import pytest
import torch

from ipi_symplectic import InputError, SolverSettings, Status
from ipi_symplectic.solver.equation import MidpointEquation
from ipi_symplectic.solver.midpoint import solve


class Oscillators:
    """Independent modes with the phases ωh/2 spread evenly up to ``largest``; h is 1."""

    def __init__(self, largest, systems=1, count=20, seed=0, device="cpu"):
        generator = torch.Generator().manual_seed(seed)
        options = {"dtype": torch.float64, "generator": generator}
        self.omega = 2 * torch.linspace(0.05, largest, 3 * count).double().view(1, count, 3)
        self.masses = 1 + 30 * torch.rand(systems, count, 1, **options)
        self.q = torch.randn(systems, count, 3, **options) / self.masses.sqrt() / self.omega
        self.p = torch.randn(systems, count, 3, **options) * self.masses.sqrt()
        self.calls = 0

    def increments(self, shift):
        self.calls += 1
        factor = 2 / self.omega * torch.tan(self.omega / 2)
        velocity = (self.p + shift[:, 1]) / self.masses
        force = -self.masses * self.omega**2 * (self.q + shift[:, 0])
        return factor[:, None] * torch.stack([velocity, force], 1)

    def flow(self, q, p):
        cos, sin, impedance = self.omega.cos(), self.omega.sin(), self.masses * self.omega
        return torch.stack([cos * q + sin * p / impedance, cos * p - sin * q * impedance], 1)

    @property
    def exact(self):
        return self.flow(self.q, self.p) - torch.stack([self.q, self.p], 1)

    def equation(self, **fields):
        return MidpointEquation(
            **{"increments": self.increments} | fields, masses=self.masses, timestep=1.0
        )


@pytest.mark.parametrize(
    ("solver", "largest"),
    [
        *[(solver, 0.6) for solver in ("preconditioned", "anderson", "fixed_point")],
        *[(solver, 0.95) for solver in ("preconditioned", "anderson", "fixed_point")],
        ("preconditioned", 1.3),
    ],
)
def test_solution_is_the_exact_flow(solver, largest):
    problem = Oscillators(largest)
    settings = SolverSettings(solver, tolerance=1e-10, max_iterations=500)
    solution = solve(problem.equation(), 0.9 * problem.exact, settings)
    assert solution.status == Status.SOLVED
    assert solution.evaluations == problem.calls
    torch.testing.assert_close(solution.change, problem.exact, atol=1e-7, rtol=0)


def test_undamped_iteration_fails_where_the_tangent_exceeds_one():
    problem = Oscillators(0.95)
    assert math.tan(0.95) > 1
    guess = 0.9 * problem.exact
    solution = solve(problem.equation(), guess, SolverSettings("fixed_point", mixing=1.0))
    assert solution.status == Status.NOT_CONVERGED
    # What comes back is the best iterate and not the last, which has grown a million times.
    assert (solution.change - problem.exact).norm() < 2 * (guess - problem.exact).norm()


def test_preconditioning_saves_evaluations():
    problem, counts = Oscillators(0.9), {}
    for solver in ("preconditioned", "anderson"):
        settings = SolverSettings(solver, tolerance=1e-6, max_iterations=200)
        counts[solver] = solve(problem.equation(), 0.97 * problem.exact, settings).evaluations
    assert counts["preconditioned"] < 0.7 * counts["anderson"]


def test_the_mean_of_identity_and_flow_is_newtons_update():
    problem = Oscillators(1.4)
    equation = problem.equation(precondition=lambda r: 0.5 * (r + problem.flow(*r.unbind(1))))
    solution = solve(equation, 0 * problem.exact, SolverSettings(iterations=1))
    torch.testing.assert_close(solution.change, problem.exact)


@pytest.mark.parametrize("count", [0, 1, 3])
def test_fixed_corrections_are_the_papers_iteration(count):
    problem = Oscillators(0.6)
    change = guess = 0.8 * problem.exact
    settings = SolverSettings("fixed_point", iterations=count, mixing=0.3)
    solution = solve(problem.equation(), guess, settings)
    assert (problem.calls, solution.evaluations, solution.status) == (count, count, Status.SOLVED)
    for _ in range(count):
        change = 0.7 * change + 0.3 * problem.increments(change / 2)
    torch.testing.assert_close(solution.change, change)


def test_tolerance_means_the_same_at_every_size():
    residuals = []
    for count in (200, 20_000):
        problem = Oscillators(0.6, count=count)
        settings = SolverSettings(iterations=1)
        residuals.append(float(solve(problem.equation(), 0.9 * problem.exact, settings).residual))
    assert residuals[0] == pytest.approx(residuals[1], rel=0.1)


def test_a_system_is_solved_alike_alone_and_beside_a_broken_one():
    batch, alone = Oscillators(0.9, systems=3), Oscillators(0.9)
    batch.q[1] = torch.nan
    alone.masses, alone.q, alone.p = batch.masses[:1], batch.q[:1], batch.p[:1]
    guess = batch.exact.nan_to_num() * torch.tensor([0.99, 1.0, 0.0])[:, None, None, None]
    together = solve(batch.equation(), guess, SolverSettings())
    single = solve(alone.equation(), guess[:1], SolverSettings())
    assert together.status.tolist() == [Status.SOLVED, Status.NOT_FINITE, Status.SOLVED]
    assert together.evaluations[0] == single.evaluations < together.evaluations[2]
    torch.testing.assert_close(together.change[:1], single.change, atol=1e-12, rtol=0)


def test_safeguard_retreats_from_a_region_of_nan():
    problem = Oscillators(1.25)
    limit = 1.2 * problem.exact.abs().max() / 2
    strayed = []

    def fragile(shift):
        strayed.append(bool(shift.abs().max() > limit))
        return problem.increments(shift) * (torch.nan if strayed[-1] else 1.0)

    settings = SolverSettings(tolerance=1e-8, max_iterations=300)
    solution = solve(problem.equation(increments=fragile), 0 * problem.exact, settings)
    assert any(strayed)
    torch.testing.assert_close(solution.change, problem.exact, atol=1e-5, rtol=0)


def test_fixed_coordinates_stay_and_the_rest_move_as_before():
    problem = Oscillators(0.8)
    free = (torch.arange(60) % 4 > 0).double().view(1, 20, 3)
    solution = solve(
        problem.equation(free=free), problem.exact / 2, SolverSettings(tolerance=1e-10)
    )
    torch.testing.assert_close(solution.change, problem.exact * free[:, None], atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    "settings",
    [
        {"solver": "newton"},
        {"tolerance": 0.0},
        {"tolerance": math.nan},
        {"max_iterations": 0},
        {"iterations": -1},
        {"mixing": 1.5},
        {"history": 0},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        SolverSettings(**settings)


def test_one_bad_particle_is_not_hidden_among_many():
    problem = Oscillators(0.6, count=100_000)
    guess, settings = problem.exact, SolverSettings("fixed_point", 1e-3, max_iterations=1)
    guess[0, 1, 0] += 0.6 * problem.masses[0, 0].sqrt()
    residual = problem.equation().residual(guess / 2) * problem.equation().weights(guess)
    assert residual.norm() < settings.tolerance
    solution = solve(problem.equation(), guess, settings)
    assert solution.status == Status.NOT_CONVERGED
    assert float(solution.residual) == pytest.approx(10**0.5 * float(residual.norm()))
