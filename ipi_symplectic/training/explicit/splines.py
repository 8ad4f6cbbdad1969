"""The pair forces as training sees them: smooth and sharp changes, and the core."""

import torch
from torch import Tensor, nn

from ipi_symplectic.models.builtin.explicit.pair_kicks import INTERVALS, PairKicks
from ipi_symplectic.models.builtin.graph import Graph

#: A change is a sum of this many Gaussians, evenly spaced in log r.
_FUNCTIONS = 16
#: They start at this share of the closest approach in the data.
_INSIDE_CLOSEST = 0.92
#: They start within this share of the cut-off, so that species that never meet get wide ones.
_LATEST_START = 0.7
#: The innermost ones are this much higher than the others, since the repulsion is steep.
_REPULSION = 4.0
#: A single control point learns this many times as fast as the outer Gaussians.
_DETAIL_HEIGHT = 0.5
#: It learns at half of that speed where a sample of the data has this many pairs around it.
_FEW_PAIRS = 20
#: The core begins at this share of the closest approach.
_CORE_START = 0.96
#: The model vouches for no pair inside this share of it. The data has collisions of 14 kT, and in
#: aluminium it takes over 40 kT to get here.
_NEAREST = 0.85
#: By there, the core has added this many typical forces to the tangent of the learned force.
_CORE_FORCES = 8.0


def radii(pairs: PairKicks) -> Tensor:
    """Return the distance in Å of each control point."""
    return (torch.arange(INTERVALS).to(pairs.cutoff) - 1) * pairs.cutoff / INTERVALS


class SplineChanges(nn.Module):
    """Adds smooth functions to the control points of some pair forces.

    The points themselves would learn only where the data has pairs, and leave holes between.

    :param closest: approach in the data, (S, S) in Å.
    :param force: the size of a typical force in eV/Å.
    """

    basis: Tensor

    def __init__(self, pairs: PairKicks, closest: Tensor, force: float) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(closest.numel(), _FUNCTIONS))
        r, cutoff, order = radii(pairs).cpu(), float(pairs.cutoff), torch.arange(_FUNCTIONS)
        first = (_INSIDE_CLOSEST * closest).clamp(max=_LATEST_START * cutoff)[..., None]
        place = (r.clamp(min=0.1) / first).log() / (cutoff / first).log() * (_FUNCTIONS - 1)
        gaussians = (-0.5 * (place.clamp(min=0)[..., None] - order).square()).exp()
        heights = force * (1 + _REPULSION * (-order / 3).exp())
        envelope = (1 - (r / cutoff) ** 8).square()
        self.register_buffer("basis", gaussians * heights * envelope[:, None], persistent=False)

    def forward(self) -> Tensor:
        """Return the change of the control points, (S, S, INTERVALS)."""
        weights = self.weights.unflatten(0, self.basis.shape[:2])
        return (self.basis * (weights + weights.transpose(0, 1))[:, :, None]).sum(-1)


class SplineDetails(nn.Module):
    """Changes single control points, where the data has pairs enough.

    A potential may have a kink at some distance, as where it switches its repulsive core on. Left
    to the network, whose kicks are five times as far apart, that would heat or be smoothed away.

    :param sample: the pairs in some of the data.
    :param force: the size of a typical force in eV/Å.
    """

    heights: Tensor

    def __init__(self, pairs: PairKicks, sample: Graph, force: float) -> None:
        super().__init__()
        species = len(pairs.nearest)
        self.weights = nn.Parameter(torch.zeros(species**2, INTERVALS))
        point = (sample.vectors.norm(dim=0) * INTERVALS / float(pairs.cutoff)).round().long() + 1
        kinds = sample.by_pair(torch.arange(species**2).view(species, species)).long()
        places = (kinds * INTERVALS + point)[point < INTERVALS]
        counts = places.bincount(minlength=self.weights.numel()).view(species, species, -1)
        counts = torch.minimum(counts, counts.transpose(0, 1)).float()
        # A point at the edge of the data would take over from the smooth changes, and nothing would
        # carry them on into the tail. That made the error of water's longest bonds tenfold.
        counts = -nn.functional.max_pool1d(-counts, 3, stride=1, padding=1)
        heights = _DETAIL_HEIGHT * force * counts / (counts + _FEW_PAIRS)
        self.register_buffer("heights", heights, persistent=False)

    def forward(self) -> Tensor:
        """Return the change of the control points, (S, S, INTERVALS)."""
        weights = self.weights.view_as(self.heights)
        return self.heights * (weights + weights.transpose(0, 1))


def closest_so_far(pairs: PairKicks) -> Tensor:
    """Return the closest approaches in Å, (S, S), in the data of earlier fits; else infinity."""
    return torch.where(pairs.nearest > 0, pairs.nearest / _NEAREST, torch.inf)


@torch.no_grad()
def add_core(pairs: PairKicks, closest: Tensor, force: float) -> None:
    """Make the forces rise without end inside the closest approach, where no data says how."""
    r, points = radii(pairs), pairs.control_points
    closest = closest.to(r).clamp(max=pairs.cutoff)
    pairs.nearest.copy_(_NEAREST * closest)
    last = torch.searchsorted(r, _CORE_START * closest).clamp(1, INTERVALS - 2)[..., None] - 1
    edge, outside = (points.gather(-1, k) for k in (last, last + 1))
    depth = r[last] - r
    tangent = edge + (edge - outside).clamp(min=0) * depth / (r[1] - r[0])
    thickness = (_CORE_START - _NEAREST) * closest[..., None]
    core = tangent + _CORE_FORCES * force * (depth / thickness).square()
    points.copy_(torch.where(depth > 0, core, points))
