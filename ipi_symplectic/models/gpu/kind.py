"""What the device's model needs from a kind of step."""

import abc
from typing import NamedTuple

from torch import Tensor

from ipi_symplectic.models.gpu.batch import Batch
from ipi_symplectic.models.gpu.launches import Launch


class Phases(NamedTuple):
    """The launches of one attempt at a step.

    :param iteration: what is repeated until the solve has ended; an explicit step has none.
    :param misses: as :func:`state.close_request` takes them.
    :param distances: an explicit step's gap of each slot.
    """

    beginning: list[Launch]
    iteration: list[Launch]
    end: list[Launch]
    misses: tuple[Tensor, ...] = ()
    distances: Tensor | None = None


class Kind(abc.ABC):
    """A model's weights on the device, laid out for one tuning.

    :ivar most_margin: the furthest that a search may reach beyond the ``cutoff``, in Å.
    :ivar caution: a request's first search reaches this many times the largest velocity beyond it.
    :ivar sheet: the most rows of a sheet that one of its networks needs.
    """

    cutoff: float
    most_margin: float
    caution: float
    sheet: int

    @abc.abstractmethod
    def phases(self, batch: Batch, history: int) -> Phases:
        """Return the launches for a batch, whose solver may keep this many secants."""
