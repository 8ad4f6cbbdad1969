"""How the work is divided among threads. It sets the order of the sums, and so their last bits.

That is why it follows the size of one system, and never that of the batch.
"""

from dataclasses import dataclass

from ipi_symplectic.models.gpu.rows import Team


@dataclass(frozen=True)
class Tuning:
    """The numbers were tuned on an H100, with aluminium and a crystal of three elements.

    :param tile: the atoms of a dense program.
    :param depth: the most inputs of one product of matrices.
    :param lanes: the threads that share a row in the kernels of pair forces.
    :param moment_threads: the fewest threads for an atom in the kernels of the moments.
    :param moments: the most that one of those threads holds.
    :param threads: of a program that works on rows. A single warp never waits for another.
    """

    tile: int
    depth: int
    lanes: int
    moment_threads: int
    moments: int
    threads: int = 32

    def team(self, species: int, lanes: int, shares: int = 1) -> Team:
        """Return the team with this many threads for each atom."""
        atoms = max(1, min(self.tile, self.threads // (lanes * shares)))
        return Team(species, self.tile, atoms, lanes, shares)

    def moment_team(self, species: int, functions: int, radial: int) -> Team:
        """Return the team for the moments of this many pair functions and radial functions."""
        shares = 1
        while functions * -(-radial // shares) > self.moments and shares < min(radial, 32):
            shares *= 2
        return self.team(species, max(1, self.moment_threads // shares), shares)


#: A small system cannot fill the card, so each atom gets many threads.
TUNINGS = {
    "small": Tuning(tile=16, depth=64, lanes=16, moment_threads=16, moments=82),
    "medium": Tuning(tile=64, depth=32, lanes=8, moment_threads=4, moments=135),
    "large": Tuning(tile=64, depth=32, lanes=2, moment_threads=2, moments=160),
}
#: The atoms of a system up to which the first two were the fastest.
_MOST_SMALL, _MOST_MEDIUM = 2500, 30_000


def tuning_for(atoms: int) -> Tuning:
    """Return the tuning for systems of this size."""
    return TUNINGS[
        "small" if atoms <= _MOST_SMALL else "medium" if atoms <= _MOST_MEDIUM else "large"
    ]
