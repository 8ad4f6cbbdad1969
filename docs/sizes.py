"""The table of the limits of size, made from the constants that enforce them."""

from markup import table

from ipi_symplectic.data import protocol, selection
from ipi_symplectic.drivers import client, transport
from ipi_symplectic.models import cells
from ipi_symplectic.potentials import pool, socket_server
from ipi_symplectic.step import MOST_REPEAT

_MIB = 2**20


def limits() -> str:
    """Return the table. The rows with plain numbers have no constant in Python."""
    rows = {
        "Elements of a model or a data set": f"{selection.MOST_ELEMENTS}",
        "A network": "a cut-off of 20 Å, 64 radial functions, a width of 1024, two layers",
        "Neighbours within the cut-off": f"{cells.MOST_NEIGHBOURS:,} for each atom",
        "Atoms of one native step": "500 million with their periodic images",
        "Atoms of one step on a GPU": "67 million, if they fit; fewer in a cell under 8 Å thick",
        "A message to a driver": (
            f"{transport.MOST_ROWS:,} rows over its whole batch, which is about "
            f"{transport.MOST_ROWS / 3e6:.0f} million atoms for steps; use LAMMPS beyond"
        ),
        "``repeat``": f"{MOST_REPEAT:,}",
        "``batch_size``": f"{client._LARGEST_BATCH:,}",
        "``<parameters>`` of a socket": f"{client._LONGEST_INIT // _MIB} MiB",
        "A UNIX socket's path": "107 bytes on Linux and 103 on macOS, with its prefix",
        "A shared-memory segment's name": f"{transport._LONGEST_NAME} bytes",
        "Clients of ``--socket``": (
            f"{pool._MOST_CLIENTS} at work, with {socket_server._MOST_NUMBERS // 3:,} atoms"
        ),
        "Trajectories of ``generate``": (
            f"{protocol._MOST_TRAJECTORIES:,}, each of {protocol._MOST_LONG_STEPS:,} long steps "
            f"and {protocol._MOST_ATOM_FRAMES:,} atoms times frames"
        ),
        "Small steps in a long one": f"{protocol._MOST_SUBSTEPS:,} in ``generate``",
        "Threads of a LAMMPS rank": "1,024",
    }
    return table(["Quantity", "At most"], rows.items())
