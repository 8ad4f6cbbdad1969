"""The work on the mesh in plain torch, for a GPU or where the native step was not built."""

import numpy as np
import torch
from torch import Tensor

from ipi_symplectic.models.coulomb.forces import OnMesh
from ipi_symplectic.models.coulomb.mesh import ORDER, Mesh

#: Charges are added as whole multiples of this, in e, so that their order does not matter.
QUANTUM = 2.0**-48
#: This many atoms are taken at a time. Each needs about 7 kB.
_BLOCK = 2**16


@torch.no_grad()
def on_mesh(
    device: str, mesh: Mesh, charges: np.ndarray, positions: np.ndarray, with_power: bool
) -> OnMesh:
    """Spread the charges, convolve them with the mesh's influence, and gather the forces."""
    beads = positions.reshape(-1, len(charges), 3)
    each = [_of_bead(device, mesh, charges, bead, with_power) for bead in beads]
    forces, powers, energies = zip(*each, strict=True)
    return np.concatenate(forces), np.sum(powers, axis=0) if with_power else None, sum(energies)


def _of_bead(
    device: str, mesh: Mesh, charges: np.ndarray, positions: np.ndarray, with_power: bool
) -> OnMesh:
    q, x, to_mesh, influence = (
        torch.tensor(array, dtype=torch.float64, device=device)
        for array in (charges, positions, mesh.to_mesh, mesh.influence)
    )
    blocks = list(zip(q.split(_BLOCK), (x @ to_mesh.T).split(_BLOCK), strict=True))
    quanta = torch.zeros(mesh.shape, dtype=torch.int64, device=device)
    for own, places in blocks:
        index, (a, b, c), _ = _stencils(places, mesh.shape)
        shares = torch.einsum("n,ni,nj,nk->nijk", own / QUANTUM, a, b, c).round().long()
        quanta.view(-1).index_add_(0, index.flatten(), shares.flatten())
    density = quanta.double() * QUANTUM
    waves = torch.fft.rfftn(density)
    potential = torch.fft.irfftn(waves * influence, mesh.shape, norm="forward")
    forces = []
    for own, places in blocks:
        index, (a, b, c), (da, db, dc) = _stencils(places, mesh.shape)
        near = potential.flatten()[index]
        slopes = [
            torch.einsum("nijk,ni,nj,nk->n", near, *weights)
            for weights in ((da, b, c), (a, db, c), (a, b, dc))
        ]
        forces.append(-own[:, None] * torch.stack(slopes, 1) @ to_mesh)
    power = waves.abs().square().cpu().numpy() if with_power else None
    energy = 0.5 * float((density * potential).sum()) if with_power else 0.0
    return torch.cat(forces).cpu().numpy(), power, energy


def _stencils(places: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
    """Return the points that atoms reach, (n, 6, 6, 6), and their B-splines with derivatives."""
    below, steps = places.T.floor()[..., None], torch.arange(ORDER, device=places.device)
    distance = places.T[..., None] - below + ORDER - 1 - steps
    weights = slopes = (steps == ORDER - 1).to(places).expand_as(distance)
    for order in range(2, ORDER + 1):  # The recursion of Cox and de Boor.
        later = torch.nn.functional.pad(weights[..., 1:], (0, 1))
        slopes = weights - later
        weights = (distance * weights + (order - distance) * later) / (order - 1)
    i, j, k = ((row.long() + steps) % size for row, size in zip(below, shape, strict=True))
    index = (i[:, :, None] * shape[1] + j[:, None])[..., None] * shape[2] + k[:, None, None]
    return index, weights, slopes
