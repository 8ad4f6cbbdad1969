"""Steps from a model inside the i-PI process, which loads torch only if the model needs it."""

import threading

import ipi_symplectic
from ipi_symplectic.motion.options import Options
from ipi_symplectic.step import StepRequest, StepResult


class LocalStepper:
    """One model for all the systems that name it, whose threads take turns."""

    def __init__(self, options: Options) -> None:
        model = ipi_symplectic.load_model(
            options.model or None,
            direct=options.direct or None,
            device=options.device or "auto",
            dtype=options.dtype,
            symmetrize=options.symmetrize is not False,
            backend=options.backend or "auto",
        )
        self._stepper = ipi_symplectic.Stepper(model)
        self._turn = threading.Lock()

    def take(self, request: StepRequest, identity: int, gather: bool = True) -> StepResult:
        """Take a step; a failed one is only a ``status``."""
        with self._turn:
            return self._stepper.step_batch([request])[0]
