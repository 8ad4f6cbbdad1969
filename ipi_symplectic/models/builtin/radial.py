"""The radial functions of every built-in network."""

import math

import torch
from torch import Tensor, nn

from ipi_symplectic.models.builtin.graph import Graph

#: Each Gaussian is exp(−SHARPNESS·x²), with x in units of their spacing, so neighbours overlap
#: widely. Narrower ones fit the forces better, but a rougher S³ drifts faster.
SHARPNESS = 0.6
#: The floor of that exponent. It keeps products clear of subnormal numbers, which are slow.
LOWEST_EXPONENT = -32.0
#: The functions start at this share of the closest approach in the data.
_INSIDE_CLOSEST = 0.95
#: They start within this share of the cut-off, so that species that never meet get wide ones.
_LATEST_START = 0.6


class RadialBasis(nn.Module):
    """Gaussians evenly spaced in log r, from each pair's closest approach to the cut-off."""

    cutoff: Tensor
    log_inner: Tensor
    centres: Tensor

    def __init__(self, species: int, size: int, cutoff: float) -> None:
        super().__init__()
        self.register_buffer("cutoff", torch.tensor(cutoff))
        self.register_buffer("log_inner", torch.full((species, species), math.log(0.4 * cutoff)))
        self.register_buffer("centres", torch.arange(float(size)))

    def set_closest(self, closest: Tensor) -> None:
        """Start the functions just inside the shortest distances seen, (S, S) in Å."""
        self.log_inner.copy_(
            torch.minimum(_INSIDE_CLOSEST * closest, _LATEST_START * self.cutoff).log()
        )

    def envelope(self, squared: Tensor) -> Tensor:
        """Return the cut-off function of r²; two of its derivatives vanish at the cut-off."""
        inside = (1 - (squared / self.cutoff.square()).square()).clamp(min=0)
        return inside * inside * inside

    def forward(self, squared: Tensor, graph: Graph) -> Tensor:
        """Map r², (N, S, K), to the functions without their envelope, (B, N, S, K)."""
        inner = graph.by_pair(self.log_inner)
        density = self.centres[-1] / (self.cutoff.log() - inner)
        offset = (0.5 * squared.log() - inner) * density - self.centres[:, None, None, None]
        return (-SHARPNESS * offset * offset).clamp(min=LOWEST_EXPONENT).exp()
