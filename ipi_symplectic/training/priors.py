"""How much each kind of moment is expected to matter in S³, before any fitting.

Every moment is normalised to unit size. Yet S³ is mostly the potential energy: the terms in the
velocities are of the order (ωh)²/24, and those in the pair forces are corrections too. Weighted
alike, their random first weights and the noise of their updates take most of a short fit to undo.
"""

import torch
from torch import Tensor

from ipi_symplectic.models.builtin.environment import Environment
from ipi_symplectic.models.builtin.explicit.network_kick import StaticEnvironment
from ipi_symplectic.models.builtin.implicit.path import PathEnvironment

_TWO_VELOCITIES = 0.08
_ONE_FORCE = 0.6
_TWO_FORCES = 0.2
#: In the order of :meth:`Environment.pair_functions`. Groups that are odd in p enter squared.
_BY_KIND = (
    (1, _TWO_VELOCITIES, _TWO_VELOCITIES, _ONE_FORCE, _TWO_FORCES, _TWO_FORCES),
    (1, _TWO_VELOCITIES, _TWO_VELOCITIES, _ONE_FORCE, _ONE_FORCE),
    (_TWO_VELOCITIES**0.5, _TWO_VELOCITIES**0.5),
    (_TWO_VELOCITIES**0.5,),
    (1,),
    (1,),
)
#: The same for a :class:`StaticEnvironment`.
_STATIC_BY_KIND = ((1, _ONE_FORCE, _TWO_FORCES, _TWO_FORCES), (1, _ONE_FORCE, _ONE_FORCE))


def expected_sizes(environment: Environment) -> list[Tensor]:
    """Return a factor on each group's normalised moments over one species, (kinds · B,).

    It is 1 for the messages of a second layer, and for all of a corrector.
    """
    centres = environment.basis.centres
    sizes = [centres.new_ones(group.kinds, len(centres)) for group in environment.groups]
    if isinstance(environment, PathEnvironment | StaticEnvironment):
        table = _BY_KIND if isinstance(environment, PathEnvironment) else _STATIC_BY_KIND
        for own, known in zip(sizes, table, strict=False):
            own[: len(known)] = torch.tensor(known)[:, None]
    return [own.flatten() for own in sizes]
