"""What a ``<symplectic>`` block asks for."""

import os
from dataclasses import dataclass, fields
from functools import cached_property

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.mends import MENDING_VARIABLE
from ipi_symplectic.monitor.supervisor import Checks
from ipi_symplectic.monitor.tally import described
from ipi_symplectic.step import SolverSettings, require_repeat

MODE = "symplectic_ml"
#: The accept/reject test assumes a solved step. At this tolerance, what is left of the residual
#: moves the energy of a thousand atoms at 300 K by about 0.02 kT.
LOOSEST_METROPOLIS_TOLERANCE = 3e-4

MODEL_OPTIONS = ("model", "direct", "device", "backend", "dtype", "symmetrize", "allow_unfit")
_CHOICES = {
    "virial": ("auto", "potential", "action"),
    "backend": (None, "auto", "native", "torch"),
    "dtype": (None, "float32", "float64"),
    "periodic": ("xyz", "xy", "xz", "yz", "x", "y", "z", "none"),
}


@dataclass(frozen=True)
class Options:
    """The attributes and children of ``<symplectic>``; ``None`` where the input gives none."""

    forcefield: str | None = described(None, "The ffsocket that the stepper's drivers use.")
    model: str | None = described(None, "A model to run inside i-PI, with no socket.")
    direct: str | None = described(None, "A direct model to run inside i-PI.")
    device: str | None = described(None, "The device of such a model: cpu, cuda or auto.")
    backend: str | None = described(None, "Its back end: auto, native or torch.")
    dtype: str | None = described(None, "Its precision: float32 or float64.")
    symmetrize: bool | None = described(None, "Whether to make a metatomic S3 even in momenta.")
    allow_unfit: bool | None = described(
        None, "Whether to run a model that is NOT fit to run.", left_out=False
    )

    solver: str | None = described(None, "preconditioned (the default), anderson or fixed_point.")
    tolerance: float | None = described(None, "The mass-weighted residual to reach.")
    max_iterations: int | None = described(None, "The most S3 evaluations in a step.")
    iterations: int | None = described(None, "A fixed number of S3 evaluations, or 0 for none.")
    mixing: float | None = described(None, "The share of each update that is applied.")
    history: int | None = described(None, "The earlier iterates that Anderson mixing combines.")
    repeat: int = described(1, "The model's steps in one timestep of i-PI.")
    on_failure: str | None = described(
        None, "What to do if a step fails: stop, warn, verlet or mend."
    )
    virial: str = described("auto", "What drives the barostat: auto, potential or action.")
    metropolis: int = described(0, "The steps between accept/reject tests; 0 is off.")
    elements: str = described("", "The elements of atom labels, as in OW:O, HW1:H.")
    periodic: str = described("xyz", "The lattice vectors along which the system repeats.")
    audit: int | None = described(
        None, "The steps between audits, for doubling intervals; 0 is off."
    )
    harvest: str = described("", "A data set to which audited and fallback steps are added.")

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                listed = ", ".join(filter(None, choices))
                raise InputError(f"{name} must be one of {listed}, got {getattr(self, name)!r}")
        if self.metropolis < 0:
            raise InputError(f"metropolis must be 0 or more steps, got {self.metropolis}")
        require_repeat(self.repeat)
        self._require_one_source()
        self._require_solved_steps(self.settings, self.checks)

    @cached_property
    def checks(self) -> Checks:
        """The checks asked for. A Metropolis test obeys ``<forces>``, so it needs no audit."""
        default = "mend" if MENDING_VARIABLE in os.environ and not self.metropolis else "stop"
        return Checks(self.audit, self.on_failure or default, exact=self.metropolis > 0)

    @property
    def source(self) -> object:
        """What takes the steps. Systems with the same source share a stepper."""
        return self.forcefield or tuple(getattr(self, name) for name in MODEL_OPTIONS)

    @cached_property
    def settings(self) -> SolverSettings:
        """The solver's settings, with its defaults filled in."""
        values = {field.name: getattr(self, field.name) for field in fields(SolverSettings)}
        return SolverSettings(**{name: v for name, v in values.items() if v is not None})

    @property
    def periodic_vectors(self) -> list[bool]:
        """Whether the system repeats along each lattice vector."""
        return [axis in self.periodic for axis in "xyz"]

    def _require_one_source(self) -> None:
        if not (self.forcefield or self.model or self.direct):
            raise InputError(
                f'<motion mode="{MODE}"> needs <symplectic forcefield="NAME"/>, with the name of '
                'the stepper\'s <ffsocket>, or <symplectic model="MODEL"/> to run in process'
            )
        for name in MODEL_OPTIONS:
            if self.forcefield and getattr(self, name) is not None:
                raise InputError(
                    f"<symplectic> has both forcefield and {name}, but with a socket the driver "
                    f"holds the model; drop {name}, or drop forcefield to run in process"
                )

    def _require_solved_steps(self, settings: SolverSettings, checks: Checks) -> None:
        if not self.metropolis:
            return
        needs = "metropolis is exact only if every step is solved"
        if self.iterations:  # 0 is the whole step of an explicit model, and any other refuses it.
            raise InputError(f"{needs}, which a fixed number of iterations does not do; drop it")
        if checks.on_failure not in ("stop", "mend"):
            raise InputError(
                f"{needs}, and on_failure = {checks.on_failure} goes on without; use stop"
            )
        if settings.tolerance > LOOSEST_METROPOLIS_TOLERANCE:
            raise InputError(
                f"{needs}: the tolerance must be at most {LOOSEST_METROPOLIS_TOLERANCE:g}, got "
                f"{settings.tolerance:g}"
            )
