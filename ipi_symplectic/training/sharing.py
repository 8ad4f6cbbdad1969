"""Letting elements share what they learn. Only the training changes, and not the network.

Each weight that depends on species is trained as a sum: a part that is common to all species, and
a small one of its own. So an element or a pair that the data seldom shows does what the others do.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ipi_symplectic.models.builtin.dense import LEAST_SPREAD
from ipi_symplectic.models.builtin.environment import Environment
from ipi_symplectic.models.builtin.graph import Graph
from ipi_symplectic.training.pairs import Pairs
from ipi_symplectic.training.priors import expected_sizes

#: From this many elements on, they share what they learn. With fewer, each pair has data enough,
#: and BaTiO3 learned a fifth faster without.
_FEWEST_TO_SHARE = 4
#: The parts of single species and of pairs learn this much more slowly than the common one.
_OWN_GAIN = 0.5
_PAIR_GAIN = 0.5
#: With more species than this, a pair's own part is the sum of one for each of its species. The
#: data cannot fix more.
_MOST_FOR_PAIRS = 8
_MOST_ROWS = 1024


class _Sum:
    """Matrices by species, (M, r, c), as ``ratio`` · common + ``mix`` · own parts.

    :attr:`parts` is (1, P, r, c), with the common one first.
    """

    def __init__(self, weight: Tensor, mix: Tensor, ratio: Tensor | None) -> None:
        self._weight, self._mix = weight, mix.to(weight)
        self._ratio = torch.ones_like(weight[:, :1, :1]) if ratio is None else ratio
        common = (self._ratio * weight).sum(0, True) / self._ratio.square().sum(0)
        own = torch.linalg.pinv(self._mix) @ (weight - self._ratio * common).flatten(1)
        self.parts = torch.cat([common, own.view(-1, *weight.shape[1:])])[None]
        self._common, self._own = self.parts[0, 0], self.parts[0, 1:].flatten(1)
        # Weights that were trained in another way may hold more than the parts can.
        self._rest = (weight - self._ratio * common).flatten(1) - self._mix @ own

    def forget_species(self) -> None:
        self._common.copy_(self._weight[0])
        self._own.zero_()
        self._rest.zero_()

    def compose(self) -> None:
        torch.addmm(self._rest, self._mix, self._own, out=self._weight.flatten(1))
        self._weight.addcmul_(self._ratio, self._common)

    def by_parts(self, gradient: Tensor) -> list[Tensor]:
        gradient = gradient.reshape(self._weight.shape)
        return [(self._ratio * gradient).sum(0), self._mix.T @ gradient.flatten(1)]


class SharedWeights:
    """The parts of some modules' weights. Training moves :attr:`parts`, and then composes them.

    :param sample: a graph and its velocities, from which the common parts are scaled; ``None``
        trains every weight by itself.
    """

    def __init__(self, modules: Sequence[nn.Module], sample: tuple[Graph, Tensor] | None) -> None:
        named = [pair for module in modules for pair in module.named_parameters()]
        self.weights = [weight for _, weight in named]
        self._sums: list[_Sum | None] = [None] * len(named)
        if sample is not None and (species := sample[0].species.shape[1]) > 1:
            ratios = _common_scales(modules, *sample)
            self._sums = [_as_sum(name, w.detach(), species, ratios.get(w)) for name, w in named]
        self.parts = [
            own.parts if own else weight.detach() if sample is None else _by_itself(weight.detach())
            for weight, own in zip(self.weights, self._sums, strict=True)
        ]

    def forget_species(self) -> None:
        """Make new, random weights the same for all species."""
        for own in filter(None, self._sums):
            own.forget_species()
        self.compose()

    def compose(self) -> None:
        """Write the sums of the parts into the modules."""
        for own in filter(None, self._sums):
            own.compose()

    def by_parts(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        """Turn gradients by the weights into pieces that, in turn, are those by the parts."""
        return [
            piece
            for gradient, own in zip(gradients, self._sums, strict=True)
            for piece in ([gradient] if own is None else own.by_parts(gradient))
        ]


def shared_weights(
    modules: Sequence[nn.Module], pairs: Pairs, device: torch.device, new: bool
) -> SharedWeights:
    """Let some modules be trained on these pairs, with common parts if there are many elements.

    :param new: whether their weights are still random.
    """
    sample = None
    if len(pairs.numbers) >= _FEWEST_TO_SHARE:
        many = pairs.sample(device)
        sample = many.graph, many.velocities
    shared = SharedWeights([module.requires_grad_() for module in modules], sample)
    if new:
        shared.forget_species()
    return shared


def _by_itself(weight: Tensor) -> Tensor:
    """The springs have rows for each pair of species, too many for an eigenbasis of their own."""
    many = weight.dim() == 2 and len(weight) > _MOST_ROWS
    return weight.view(1, -1, 1, weight.shape[1]) if many else weight


def _as_sum(name: str, weight: Tensor, species: int, ratio: Tensor | None) -> _Sum | None:
    last, single = name.rpartition(".")[2], torch.eye(species)
    if "mixers" in name or last in ("pair_force", "jerk"):
        mix = _PAIR_GAIN * torch.eye(species**2)
        if species > _MOST_FOR_PAIRS:
            both = [single.repeat_interleave(species, 0), single.repeat(species, 1)]
            mix = _OWN_GAIN * torch.cat(both, 1)
        return _Sum(weight.view(species**2, -1, weight.shape[2]), mix, ratio)
    if weight.dim() == 3 or last == "first_bias":
        rows = weight.view(species, -1, weight.shape[-1])
        return _Sum(rows, _OWN_GAIN * single, None)
    return None


@torch.no_grad()
def _common_scales(
    modules: Sequence[nn.Module], graph: Graph, velocities: Tensor
) -> dict[Tensor, Tensor]:
    """Return, by mixer weight, the factor that normalises moments summed over all species.

    The network normalises each species' moments. In an alloy those vary far more than their sum.
    """
    species, ratios = graph.species.shape[1], {}
    for environment in (part for module in modules for part in module.modules()):
        if not isinstance(environment, Environment):
            continue
        sizes = expected_sizes(environment)
        for k, moments in enumerate(graph.moments(environment, velocities)):
            mixer: Any = environment.mixers[k]
            total = moments.unflatten(2, (species, -1)).sum(2)
            total = total - (graph.species @ mixer.mean.view(species, species, -1).sum(1))[:, None]
            spread = total.square().sum((0, 1)) / graph.species.sum()
            scale = sizes[k] * (spread + LEAST_SPREAD**2).rsqrt()
            ratios[mixer.linear.weight] = (scale / mixer.scale.view(species**2, -1))[..., None]
    return ratios
