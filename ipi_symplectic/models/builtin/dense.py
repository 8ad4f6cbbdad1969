"""The layers that work on one atom's features, with weights for each species."""

import torch
from torch import Tensor, nn

#: Added to an input's spread before it is normalised. A moment over a few neighbours is of order
#: one. With much less than this, a moment that the data hardly ever excites is so magnified that
#: the network explodes in a hard collision.
LEAST_SPREAD = 0.35
#: The initial size of a perceptron's first weights, with which it starts nearly linear.
_FIRST_GAIN = 0.5
#: That of its last weights, with which its output starts small.
_LAST_GAIN = 0.1


class SortedSpecies(Tensor):
    """One-hot species, (N, S), of atoms that come in equal runs of one species each.

    Each species' weights then meet only its own atoms. In any other order, all weights are applied
    to all atoms.
    """

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    #: The species of each run; ``None`` if there is one run of each, in order.
    runs: Tensor | None


class SpeciesLinear(nn.Module):
    """A linear map with its own weights for each species of the central atom."""

    def __init__(self, species: int, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(species, inputs, outputs) * gain / inputs**0.5)

    def forward(self, values: Tensor, species: Tensor, scale: Tensor | None = None) -> Tensor:
        """Map (N, m, inputs), times ``scale`` (S, inputs), to (N, m, outputs)."""
        weight = self.weight if scale is None else self.weight * scale[:, :, None]
        if isinstance(species, SortedSpecies):
            weight = weight if species.runs is None else weight.index_select(0, species.runs)
            product = torch.bmm(values.reshape(len(weight), -1, weight.shape[1]), weight)
            return product.view(*values.shape[:2], -1)
        every = (values @ weight.transpose(0, 1).flatten(1)).unflatten(-1, (weight.shape[0], -1))
        return (every * species[:, None, :, None]).sum(2)


class Perceptron(nn.Module):
    """Two hidden layers beside a linear path, which carries the pair terms.

    :param gain: on the hidden layers' inputs; a small one keeps the function smooth.
    """

    def __init__(self, species: int, inputs: int, width: int, outputs: int, gain: float) -> None:
        super().__init__()
        self.gain = gain
        self.first = SpeciesLinear(species, inputs, width, gain=_FIRST_GAIN)
        self.first_bias = nn.Parameter(torch.zeros(species, width))
        self.second = nn.Linear(width, width)
        self.last = SpeciesLinear(species, width + inputs, outputs, gain=_LAST_GAIN)

    def forward(self, features: Tensor, species: Tensor) -> Tensor:
        """Map (N, inputs) to (N, outputs)."""
        return self.last(self.terms(features, species)[:, None], species)[:, 0]

    def terms(self, features: Tensor, species: Tensor) -> Tensor:
        """Return what the last layer adds up, (N, width + inputs)."""
        hidden = self.gain * self.first(features[:, None], species)[:, 0]
        hidden = nn.functional.silu(hidden + species @ self.first_bias)
        hidden = nn.functional.silu(self.second(hidden))
        return torch.cat([hidden, features], 1)


class MomentMixer(nn.Module):
    """Normalises one group of moments and mixes them over species, kinds and radial functions.

    :param centred: whether the mean is taken off, which only scalars that are even in p allow.
    """

    mean: Tensor
    scale: Tensor

    def __init__(self, species: int, inputs: int, outputs: int, centred: bool) -> None:
        super().__init__()
        self._centred = centred
        self.linear = SpeciesLinear(species, inputs, outputs)
        self.register_buffer("mean", torch.zeros(species, inputs))
        self.register_buffer("scale", torch.ones(species, inputs))

    def calibrate(self, moments: Tensor, species: Tensor) -> None:
        """Give each input unit size on these atoms."""
        share = species / species.sum(0).clamp(min=1)
        if self._centred:
            self.mean.copy_(share.T @ moments[:, 0])
        spread = (moments - (species @ self.mean)[:, None]).square().sum(1)
        self.scale.copy_((share.T @ spread + LEAST_SPREAD**2).rsqrt())

    def forward(self, moments: Tensor, species: Tensor) -> Tensor:
        """Map (N, m, inputs) to (N, m, outputs)."""
        if self._centred:
            moments = moments - (species @ self.mean)[:, None]
        return self.linear(moments, species, self.scale)
