"""The default solver: Anderson mixing, then an estimate of Newton's update, with a safeguard."""

from torch import Tensor

from ipi_symplectic.solver.anderson import AndersonMixer
from ipi_symplectic.solver.equation import MidpointEquation, Scaling
from ipi_symplectic.solver.safeguard import Safeguard

#: Nearly every solve ends before it has this many secants, so none is forgotten.
HISTORY = 8
#: Free flight leaves a spectrum from 1 to about 2, so its update is best damped a little.
_FREE_FLIGHT_MIXING = 0.75


class Preconditioned:
    """Uses the model's preconditioner, or that of free particles if it has none."""

    recovers = True

    def __init__(
        self,
        equation: MidpointEquation,
        scaling: Scaling,
        mixing: float | None,
        history: int | None,
        restart: Tensor | None,
    ) -> None:
        self._equation, self._scaling, self._mixing = equation, scaling, mixing
        self._mixer = AndersonMixer(history or HISTORY)
        self._restart = restart
        self._safeguard: Safeguard | None = None

    def propose(self, iterate: Tensor, residual: Tensor) -> Tensor:
        """Return the next iterate."""
        self._safeguard = self._safeguard or Safeguard(iterate, residual, self._restart)
        # Mixing comes first, so the preconditioner may improve from one iteration to the next.
        start, residual = self._mixer.mix(*self._safeguard.review(iterate, residual))
        update = self._scaling.vector(self._newton(self._scaling.phase(residual)))
        return self._safeguard.propose(start, update)

    def _newton(self, residual: Tensor) -> Tensor:
        update = self._equation.precondition(residual)
        if update is None:
            return (self._mixing or _FREE_FLIGHT_MIXING) * self._equation.free_flight(residual)
        return (self._mixing or 1.0) * self._equation.restrict(update)
