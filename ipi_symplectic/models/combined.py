"""One model's S³ network with another's direct network."""

from torch import Tensor

from ipi_symplectic.models.in_torch import ImplicitModel, StepMap, Systems, TorchModel
from ipi_symplectic.models.pairing import paired_info


class CombinedModel(ImplicitModel):
    """Guesses with ``direct`` and solves with ``action``."""

    def __init__(self, action: TorchModel, direct: TorchModel) -> None:
        self.info = paired_info(action.info, direct.info)  # This refuses an explicit model.
        assert isinstance(action, ImplicitModel) and isinstance(direct, ImplicitModel)
        self.action, self.direct, self.device = action, direct, action.device
        self._rows = [action.info.numbers.index(z) for z in self.info.numbers]

    def bind(self, systems: Systems) -> StepMap:
        return _CombinedStep(self.action.bind(systems), self.direct.bind(systems), self._rows)


class _CombinedStep(StepMap):
    def __init__(self, action: StepMap, direct: StepMap, rows: list[int]) -> None:
        self._action, self._direct, self._rows = action, direct, rows

    def guess(self) -> Tensor:
        return self._direct.guess()

    def restart(self) -> Tensor | None:
        safer = self._direct.restart()
        return self._action.restart() if safer is None else safer

    def prepare(self, shift: Tensor) -> None:
        self._action.prepare(shift)

    def increments(self, shift: Tensor) -> Tensor:
        return self._action.increments(shift)

    def covers(self, shift: Tensor) -> bool:
        return self._action.covers(shift)

    def precondition(self, residual: Tensor) -> Tensor | None:
        # Springs describe the material, so a built-in direct model's suit any S³ of it.
        update = self._direct.precondition(residual)
        return self._action.precondition(residual) if update is None else update

    def impulse(self) -> Tensor:
        return self._action.impulse()

    def closest(self) -> Tensor | None:
        closest = self._action.closest()
        return None if closest is None else closest[self._rows][:, self._rows]
