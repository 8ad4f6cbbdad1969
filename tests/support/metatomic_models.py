"""Metatomic files whose steps are known: atoms on tethers to the origin, and flawed variants."""

# metatomic compares the annotations of forward with those of the typing module.
# ruff: noqa: UP006, UP035, UP045

from typing import Dict, List, Optional

import torch
from ase.data import atomic_masses
from metatensor.torch import Labels, TensorBlock, TensorMap
from metatomic.torch import AtomisticModel, ModelCapabilities, ModelMetadata, ModelOutput, System

from ipi_symplectic.units import FS

MASS = float(atomic_masses[13])


class Oscillators(torch.nn.Module):
    """S³ = (2/ω)·tan(ωh/2)·H(q̄, p̄), or the flow itself as a direct model.

    With ``centred``, the tethers lead to the atoms' mean, which conserves momentum. ``odd`` adds a
    term that is odd in p, and ``mixed`` one in q²p², whose Δp is then multiplied by ``scale``.
    """

    def __init__(self, phase, action, names, centred=False, odd=0.0, mixed=0.0, scale=1.0):
        super().__init__()
        self.register_buffer("timestep", torch.tensor(10.0))
        self.phase, self.omega, self.action, self.names = (
            phase,
            2 * phase / (10 * FS),
            action,
            names,
        )
        self.centred, self.odd, self.mixed, self.scale = centred, odd, mixed, scale
        self.mass, self.step = MASS, 10 * FS

    def requested_inputs(self) -> dict[str, ModelOutput]:
        return {self.names[1]: ModelOutput(unit="(eV*u)^(1/2)", sample_kind="atom")}

    def forward(
        self,
        systems: List[System],
        outputs: Dict[str, ModelOutput],
        selected_atoms: Optional[Labels] = None,
    ) -> Dict[str, TensorMap]:
        q = torch.stack([system.positions for system in systems])
        p = torch.stack(
            [system.get_data(self.names[1]).block().values[:, :, 0] for system in systems]
        )
        impedance, phase = self.mass * self.omega, q.new_full([], self.phase)
        if self.action:
            q = q - q.mean(1, True) if self.centred else q
            by_p = 2 * phase.tan() * p / impedance + self.odd * q + self.mixed * q * q * p
            by_q = 2 * phase.tan() * q * impedance + self.odd * p + self.mixed * q * p * p
            by_q = by_q - by_q.mean(1, True) if self.centred else by_q
            values = [by_p, -self.scale * by_q]
        else:
            cos, sin = (2 * phase).cos(), (2 * phase).sin()
            values = [cos * q + sin * p / impedance, cos * p - sin * q * impedance]
        rows = torch.cartesian_prod(torch.arange(q.shape[0]), torch.arange(q.shape[1]))
        results: dict[str, TensorMap] = {}
        for name, value in zip(self.names, values):  # noqa: B905
            block = TensorBlock(
                value.reshape(-1, 3, 1),
                Labels(["system", "atom"], rows),
                [Labels(["xyz"], torch.arange(3).view(3, 1))],
                Labels([name], torch.tensor([[0]])),
            )
            results[name] = TensorMap(Labels(["_"], torch.tensor([[0]])), [block])
        return results


def oscillator_file(
    path, phase=0.5, action=True, dtype="float64", old_names=False, devices=("cpu",), **flaws
):
    """Write a 10 fs model of aluminium atoms with ωh/2 = ``phase``."""
    names = ["positions", "momenta"] if old_names else ["position", "momentum"]
    units = ["angstrom", "(eV*u)^(1/2)"]
    outputs = {
        n: ModelOutput(unit=u, sample_kind="atom") for n, u in zip(names, units, strict=True)
    }
    capabilities = ModelCapabilities(
        outputs=outputs | ({"mtt::S3": ModelOutput(sample_kind="system")} if action else {}),
        atomic_types=[13],
        interaction_range=0.0,
        length_unit="angstrom",
        supported_devices=list(devices),
        dtype=dtype,
    )
    module = Oscillators(phase, action, names, **flaws).to(getattr(torch, dtype)).eval()
    AtomisticModel(module, ModelMetadata(), capabilities).save(str(path))
    return path
