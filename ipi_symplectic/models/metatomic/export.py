"""Built-in networks as metatomic files, with the inputs and outputs of metatrain's own."""

# metatomic compares the annotations of forward with those of the typing module.
# ruff: noqa: UP006, UP035, UP045

import tempfile
import warnings
import zipfile
from pathlib import Path
from typing import Dict, List, Optional

import torch
from metatensor.torch import Labels, TensorBlock, TensorMap
from metatomic.torch import (
    AtomisticModel,
    ModelCapabilities,
    ModelMetadata,
    ModelOutput,
    NeighborListOptions,
    System,
)
from torch import Tensor, nn

from ipi_symplectic.errors import ModelError
from ipi_symplectic.io.atomic import refuse_to_replace, replacing, writing
from ipi_symplectic.models.builtin.explicit.composition import ExplicitNetworks
from ipi_symplectic.models.builtin.graph import FAR
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.models.builtin.storage import read_model
from ipi_symplectic.models.interface import ModelInfo
from ipi_symplectic.models.loading import builtin_path
from ipi_symplectic.models.metatomic.scripting import scripted
from ipi_symplectic.units import FS

#: More than the scripts in an exported file take.
_CODE_BYTES = 2**20


def _axis(name: str, size: int, device: torch.device) -> Labels:
    """``Labels.range`` would do, but TorchScript cannot save a call to it."""
    return Labels([name], torch.arange(size, device=device).unsqueeze(1))


class _Exported(nn.Module):
    """Turns metatomic's systems into dense graphs for a traced network. This is TorchScript."""

    timestep: Tensor
    masses: Tensor
    numbers: Tensor

    def __init__(self, network: nn.Module, info: ModelInfo, cutoff: float, action: bool) -> None:
        super().__init__()
        self.network, self.action, self.step, self.far = network, action, info.timestep * FS, FAR
        # An explicit model's S³ brings its own derivatives.
        self.differentiates = action and not info.explicit
        self.options = NeighborListOptions(cutoff=cutoff, full_list=True, strict=False)
        masses = [info.masses.get(number, torch.nan) for number in range(max(info.numbers) + 1)]
        self.register_buffer("timestep", torch.tensor(info.timestep))
        self.register_buffer("masses", torch.tensor(masses))
        self.register_buffer("numbers", torch.tensor(info.numbers))

    def requested_neighbor_lists(self) -> list[NeighborListOptions]:
        return [self.options]

    def requested_inputs(self) -> dict[str, ModelOutput]:
        return {
            "momentum": ModelOutput(unit="(eV*u)^(1/2)", sample_kind="atom"),
            "mass": ModelOutput(unit="u", sample_kind="atom"),
        }

    def forward(
        self,
        systems: List[System],
        outputs: Dict[str, ModelOutput],
        selected_atoms: Optional[Labels] = None,
    ) -> Dict[str, TensorMap]:
        if selected_atoms is not None:
            raise ValueError("a step moves all atoms; selected_atoms cannot be used")
        positions, momenta, actions, atoms = [], [], [], []
        for k, system in enumerate(systems):
            position, momentum, action = self._step(system)
            positions.append(position)
            momenta.append(momentum)
            actions.append(action.view(1, 1))
            index = torch.arange(len(system), device=system.device)
            atoms.append(torch.stack([torch.full_like(index, k), index], 1))
        device = systems[0].device
        samples = Labels(["system", "atom"], torch.cat(atoms))
        xyz = [_axis("xyz", 3, device)]
        results: Dict[str, TensorMap] = {}
        for name, values in [("position", positions), ("momentum", momenta)]:
            if name in outputs:
                properties = _axis(name, 1, device)
                block = TensorBlock(torch.cat(values).unsqueeze(-1), samples, xyz, properties)
                results[name] = TensorMap(_axis("_", 1, device), [block])
        if "mtt::S3" in outputs:
            rows = _axis("system", len(systems), device)
            block = TensorBlock(torch.cat(actions), rows, xyz[:0], _axis("_", 1, device))
            results["mtt::S3"] = TensorMap(_axis("_", 1, device), [block])
        return results

    def _step(self, system: System) -> tuple[Tensor, Tensor, Tensor]:
        q = system.positions.detach().requires_grad_(self.differentiates)
        p = system.get_data("momentum").block().values.detach().reshape(-1, 3)
        p, masses = p.requires_grad_(self.differentiates), system.get_data("mass").block().values
        masses = masses.reshape(-1, 1)
        index, vectors, species = self._graph(system, q)
        velocities, mobility = (self.step * p / masses).T, (self.step**2 / masses).expand(-1, 3).T
        result = self.network(index, vectors, species, velocities, mobility)
        if not self.action:
            return q + result[0].T, p + result[1].T * masses / self.step, result.new_zeros(1)
        if not self.differentiates:
            return result[0].T, result[1].T * masses / self.step, self.step * result[2, 0, 0]
        action = self.step * ((p * p / masses).sum() / 2 + result)
        by_q, by_p = torch.autograd.grad([action], [q, p])
        assert by_q is not None and by_p is not None
        return by_p, -by_q, action.detach()

    def _graph(self, system: System, positions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        samples = system.get_neighbor_list(self.options).samples.values.long()
        first, second = samples[:, 0], samples[:, 1]
        edges = positions[second] - positions[first] + samples[:, 2:].to(positions) @ system.cell
        atoms, count = len(system), len(self.numbers)
        kinds = torch.searchsorted(self.numbers, system.types.long())
        rows, order = torch.sort(first * count + kinds[second])
        counts = torch.bincount(rows, minlength=atoms * count)
        width = max(int(counts.max()), 1)
        slots = rows * width + torch.arange(len(rows), device=rows.device)
        slots = slots - (counts.cumsum(0) - counts)[rows]
        index = torch.arange(atoms, device=rows.device).repeat_interleave(count * width)
        vectors = positions.new_full([3, atoms * count * width], self.far)
        return (
            index.index_copy(0, slots, second[order]).view(atoms, count, width),
            vectors.index_copy(1, slots, edges[order].T).view(3, atoms, count, width),
            nn.functional.one_hot(kinds, count).to(positions),
        )


def _is_exported(path: Path) -> bool:
    """Say whether a file came from :func:`export_model`, without running the code in it."""
    try:
        with zipfile.ZipFile(path) as archive:
            return any("/__torch__/ipi_symplectic/" in name for name in archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False


def export_model(
    source: str, folder: Path, dtype: str = "float32", force: bool = False
) -> list[Path]:
    """Write a built-in model as ``symplectic.pt`` and ``direct.pt`` in a folder.

    :param force: replace files of those names even if they were not exported by this package.
    """
    path = builtin_path(source)
    if path is None:
        raise ModelError(f"{source} is not a built-in model file, a shipped name or a data set")
    stored, precision = read_model(path), getattr(torch, dtype)
    networks, info = stored.networks.to(precision), stored.info
    if info.charges:
        raise ModelError(
            f"{source} has charges, whose long-range force a metatomic file cannot hold; run the "
            "model file itself in i-PI or ASE, or export it with --format lammps"
        )
    written = [folder / "symplectic.pt", folder / "direct.pt"]
    for target in written:
        refuse_to_replace(target, force, _is_exported)
    # Neither file takes its place before both are whole, so a pair is never of two models.
    with replacing(written[0]) as first, replacing(written[1]) as second:
        first.write_bytes(_serialised(networks, info, dtype, action=True))
        second.write_bytes(_serialised(networks, info, dtype, action=False))
    return written


def _serialised(
    networks: Networks | ExplicitNetworks, info: ModelInfo, dtype: str, action: bool
) -> bytes:
    with warnings.catch_warnings(action="ignore"):
        network, margin = scripted(networks, action)
    cutoff = networks.architecture.cutoff + margin
    outputs = {
        "position": ModelOutput(unit="angstrom", sample_kind="atom"),
        "momentum": ModelOutput(unit="(eV*u)^(1/2)", sample_kind="atom"),
    } | ({"mtt::S3": ModelOutput(sample_kind="system")} if action else {})
    capabilities = ModelCapabilities(
        outputs=outputs,
        atomic_types=list(info.numbers),
        interaction_range=(2 if action and not info.explicit else 7) * cutoff,
        length_unit="angstrom",
        supported_devices=["cpu", "cuda"],
        dtype=dtype,
    )
    name = "symplectic" if action else "direct"
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as scratch:
        module = _Exported(network, info, cutoff, action).to(getattr(torch, dtype)).eval()
        model = AtomisticModel(module, ModelMetadata(name=f"{info.name} {name}"), capabilities)
        path, weights = Path(scratch, f"{name}.pt"), module.state_dict().values()
        with writing(path):  # torch's own writer would abort on a full disk, so the room is tried.
            path.write_bytes(bytes(_CODE_BYTES + 2 * sum(weight.nbytes for weight in weights)))
        model.save(str(path))
        return path.read_bytes()
