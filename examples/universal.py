"""The paper's study of the universal models: six materials at 300 K, with 2 and 16 fs steps.

    python examples/universal.py --calculator pet-omatpes.pt

The published weights are downloaded by name. The calculator is the potential that they learned,
which gives the conserved quantity; export it once with metatrain:

    mtt export lab-cosmo/flashmd mlip_pet-omatpes.ckpt -o pet-omatpes.pt

This has been run only with a tiny stand-in for those weights. The real ones need a GPU. Water is
expected to fail at 16 fs, which lies past its first caustic.
"""

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.spacegroup import crystal
from study import compare, liquid, options, unsolved

from ipi_symplectic import Drivers, Dynamics

Repeats = int | tuple[int, int, int]


def aluminium(repeats: Repeats = 3) -> Atoms:
    """The fcc crystal."""
    return bulk("Al", a=4.03, cubic=True).repeat(repeats)


def barium_titanate(repeats: Repeats = 3) -> Atoms:
    """The cubic perovskite."""
    sites = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0)]
    return crystal("BaTiO", sites, spacegroup=221, cellpar=[4.01] * 3 + [90] * 3).repeat(repeats)


def lithium_thiophosphate(repeats: Repeats = 2) -> Atoms:
    """γ-Li₃PS₄ on ideal wurtzite sites: S packed hexagonally, Li and P in its tetrahedra."""
    cations = [(0.25, 1 / 3, 0), (0, 1 / 6, 0.5), (0, 5 / 6, 0)]
    anions = [(x, y, z + (0.33 if k == 2 else 0.375)) for k, (x, y, z) in enumerate(cations)]
    symbols = ["Li", "Li", "P", "S", "S", "S"]
    cell = [7.71, 6.54, 6.14, 90, 90, 90]
    return crystal(symbols, cations + anions, spacegroup=31, cellpar=cell).repeat(repeats)


def alloyed(atoms: Atoms, seed: int) -> Atoms:
    """Put Cr, Mn, Fe, Co and Ni on the sites at random."""
    atoms.numbers = np.random.default_rng(seed).permutation(24 + np.arange(len(atoms)) % 5)
    return atoms


def high_entropy_alloy(repeats: Repeats = 3, seed: int = 0) -> Atoms:
    """Cantor's CrMnFeCoNi, at random on an fcc lattice."""
    return alloyed(bulk("Ni", a=3.59, cubic=True).repeat(repeats), seed)


MATERIALS = {
    "Al": aluminium,
    "water": lambda: liquid("water"),
    "GaAs": lambda: bulk("GaAs", "zincblende", a=5.65, cubic=True).repeat(2),
    "BaTiO3": barium_titanate,
    "Li3PS4": lithium_thiophosphate,
    "HEA": high_entropy_alloy,
}

if __name__ == "__main__":
    parser = options(__doc__, "universal", 100.0)
    parser.add_argument("--calculator", required=True, help="the potential")
    parser.add_argument("--systems", nargs="+", choices=MATERIALS, default=list(MATERIALS))
    parser.add_argument("--steps", type=int, nargs="+", choices=(2, 16), default=[2, 16])
    parser.add_argument("--skip-ps", type=float, default=20.0, help="left out as equilibration")
    parser.add_argument("--device", default="auto")
    arguments = parser.parse_args()

    def run(timestep: float, symplectic: dict | None) -> tuple[Dynamics, Drivers]:
        steps = round(1000 * arguments.ps / timestep)
        dynamics = Dynamics(timestep, steps, "nvt", symplectic, stride=max(1, steps // 500))
        model = None if symplectic is None else f"pet-omatpes-{timestep}fs"
        return dynamics, Drivers(model, arguments.calculator, device=arguments.device)

    for name in arguments.systems:
        for step in arguments.steps:
            runs = {
                "Verlet": run(0.25, None),
                "direct": run(step, unsolved(0)),
                "symplectic": run(step, {"on_failure": "warn"}),
            }
            folder = arguments.dir / f"{name}-{step}fs"
            # Both steps have the same reference, so it is run once.
            (arguments.dir / f"{name}-Verlet").mkdir(parents=True, exist_ok=True)
            folder.mkdir(exist_ok=True)
            if not (folder / "Verlet").exists():
                (folder / "Verlet").symlink_to(f"../{name}-Verlet")
            compare(folder, MATERIALS[name](), runs, arguments.only, skip=1000 * arguments.skip_ps)
