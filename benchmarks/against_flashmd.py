"""The solver and the whole step beside flashmd's, which gets the best of many settings."""

import contextlib
import io
import itertools
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from ase import Atoms
from flashmd.fpi import anderson_solver
from flashmd.ipi import get_nve_stepper
from ipi.scripting import InteractiveSimulation
from metatomic.torch import load_atomistic_model
from systems import ALUMINIUM, UNCHARGED, crystal, request, thermalised, water
from timing import row, seconds

from ipi_symplectic import SolverSettings, load_model
from ipi_symplectic.models.in_torch import gather_systems, midpoint_equation
from ipi_symplectic.models.interface import Model
from ipi_symplectic.models.metatomic.export import export_model
from ipi_symplectic.solver.midpoint import solve

SETTINGS = [
    {"m": m, "beta": beta, "lambda_reg": damping}
    for m, beta, damping in itertools.product((5, 12), (0.3, 0.5, 0.7, 1.0), (1e-4, 1e-12))
]
#: flashmd's measure of a residual: its plain norm, in Å and √(eV·u) together.
COUNTED_NORM, TIMED_NORM = 1e-4, 1e-3
_MOST = 30


def counts(model: Model, atoms: Atoms, norm: float) -> tuple[int, list[int], float]:
    """Return the evaluations that our solver needs, and flashmd's with each of its settings.

    The third value is ``norm`` as a tolerance of ours, which weighs positions and momenta by mass.
    """
    systems = gather_systems([request(atoms, model)], model.device)
    step_map, norms, ratios = model.bind(systems), [], []
    equation, guess = midpoint_equation(step_map, systems, model.info.timestep), step_map.guess()
    step_map.prepare(guess / 2)

    def recorded(shift: torch.Tensor) -> torch.Tensor:
        increments = step_map.increments(shift)
        residual = increments / 2 - shift
        norms.append(float(residual.norm()))
        ratios.append(float((equation.weights(shift) * residual).norm()) / norms[-1])
        return increments

    def needed() -> int:
        count = next((k + 1 for k, value in enumerate(norms) if value < norm), _MOST)
        norms.clear()
        return count

    with torch.no_grad():
        solve(replace(equation, increments=recorded), guess, SolverSettings(iterations=14))
        ours, theirs = needed(), []
        for settings in SETTINGS:
            anderson_solver(
                lambda x: recorded(x.view_as(guess)).flatten() / 2,
                guess.flatten() / 2,
                max_iter=min([_MOST, *theirs]) + 2,  # Any more could not be its best.
                tol=norm,
                **settings,
            )
            theirs.append(needed())
    return ours, theirs, norm * ratios[ours - 1]


def evaluations() -> list[dict]:
    """Solve three states of each system with the same weights and the same guess."""
    rows = []
    for name, atoms in [(ALUMINIUM, crystal()), (UNCHARGED, water())]:
        model = load_model(name, device="cpu", compile="off", backend="torch")
        states = [thermalised(atoms, model, seed=k) for k in range(3)]
        found = [counts(model, state, COUNTED_NORM) for state in states]
        ours, theirs = np.array([[own, min(peers)] for own, peers, _ in found]).T
        detail = f"{ours.mean():.1f} against {theirs.mean():.1f}, to a norm of {COUNTED_NORM:g}"
        rows.append(row(f"S³ evaluations over flashmd's, {Path(name).stem}", ours / theirs, detail))
    return rows


def _simulation(atoms: Atoms, mode: str, block: str = "") -> InteractiveSimulation:
    def listed(values: np.ndarray) -> list:
        return np.ravel(values).tolist()

    count = len(atoms)
    return InteractiveSimulation(
        f"""<simulation verbosity='quiet' threading='false' safe_stride='100'><output prefix='run'/>
        <ffdirect name='none'><pes>dummy</pes></ffdirect>
        <system>
          <beads natoms='{count}' nbeads='1'>
            <q shape='(1,{3 * count})' units='angstrom'>{listed(atoms.positions)}</q>
            <p shape='(1,{3 * count})' units='ase'>{listed(atoms.get_momenta())}</p>
            <m shape='({count})' units='dalton'>{listed(atoms.get_masses())}</m>
            <names shape='({count})'>[{", ".join(atoms.symbols)}]</names>
          </beads>
          <cell shape='(3,3)' units='angstrom'>{listed(atoms.cell.array.T)}</cell>
          <forces><force forcefield='none'/></forces>
          <ensemble><temperature units='kelvin'>300</temperature></ensemble>
          <motion mode='{mode}'>
            <dynamics mode='nve'><timestep units='femtosecond'>30</timestep></dynamics>{block}
          </motion>
        </system></simulation>"""
    )


def wall_time(folder: Path) -> list[dict]:
    """Time steps of 108 atoms inside i-PI, with the same networks and the same residual."""
    action, direct = export_model(ALUMINIUM, folder / "exported")
    atoms, device = thermalised(crystal(), load_model(ALUMINIUM)), "cpu"
    model = load_model(action, direct, device, symmetrize=False)
    ours, theirs, tolerance = counts(model, atoms, TIMED_NORM)
    best = SETTINGS[int(np.argmin(theirs))] | {"tol": TIMED_NORM}
    files = f"model='{action.resolve()}' direct='{direct.resolve()}' device='{device}'"
    models = (load_atomistic_model(direct), (load_atomistic_model(action), best))
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        runs = [_simulation(atoms, "dynamics")]
        runs[0].set_motion_step(get_nve_stepper(runs[0], models, device, rescale_energy=False))
        for source in (f"{files} symmetrize='false'", f"model='{ALUMINIUM}' device='{device}'"):
            block = f"<symplectic {source}><tolerance>{tolerance}</tolerance></symplectic>"
            runs.append(_simulation(atoms, "symplectic_ml", block))
        steps = [lambda run=run: run.run(4, write_outputs=False) for run in runs]
        peer, exported, native = seconds(*steps) / 4
    detail = f"{ours} and {min(theirs)} evaluations; flashmd takes {1000 * np.median(peer):.0f} ms"
    cost = 1e6 * np.median(peer) / len(atoms) / 0.03
    return [
        row("speed over flashmd's, the same metatomic files", peer / exported, detail),
        row("speed over flashmd's, the same networks as installed", peer / native, flashmd=cost),
    ]
