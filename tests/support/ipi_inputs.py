"""i-PI inputs for the tests of the motion, put together from XML fragments."""

import numpy as np
from support import springs

PROPERTIES = ("step", "conserved{electronvolt}", "potential{electronvolt}", "volume{angstrom3}")
#: For a run whose <forces> is not what its model has learned, or whose calls are counted.
UNAUDITED = "<audit>0</audit>"


def thermostat(mode="langevin", tau=100, extra=""):
    return f"<thermostat mode='{mode}'><tau units='femtosecond'>{tau}</tau>{extra}</thermostat>"


def gle(extra=""):
    drift = "<A shape='(2,2)'>[1e-4, 3e-4, -3e-4, 5e-4]</A>"
    return f"<thermostat mode='gle'>{drift}{extra}</thermostat>"


def barostat(mode="isotropic", tau=1000, extra="", bath=True, bath_tau=200):
    if mode == "stochastic-rescaling":
        extra += "<compressibility units='1/bar'>2e-6</compressibility>"
    elif bath:
        extra += thermostat(tau=bath_tau)
    if mode == "anisotropic":
        extra += f"<h0 shape='(3,3)' units='angstrom'>{listed(np.eye(3) * springs.LATTICE)}</h0>"
    return f"<barostat mode='{mode}'><tau units='femtosecond'>{tau}</tau>{extra}</barostat>"


def listed(values):
    return "[" + ", ".join(str(value) for value in np.ravel(values).tolist()) + "]"


def motion(ensemble="nve", baths="", options="", source="model='springs'", timestep=10, extra=""):
    """A learned motion, or with ``source=None`` an ordinary one."""
    dynamics = (
        f"<dynamics mode='{ensemble}'><timestep units='femtosecond'>{timestep}</timestep>"
        f"{baths}</dynamics>{extra}"
    )
    if source is None:
        return f"<motion mode='dynamics'>{dynamics}</motion>"
    block = f"<symplectic {source}>{options}</symplectic>"
    return f"<motion mode='symplectic_ml'>{dynamics}{block}</motion>"


def potential(name="potential", **parameters):
    """The springs, evaluated inside i-PI."""
    pairs = ", ".join(f"{key}: {value}" for key, value in parameters.items())
    return (
        f"<ffdirect name='{name}'><pes>custom</pes><pes_path>{springs.__file__}</pes_path>"
        f"<parameters>{{{pairs}}}</parameters></ffdirect>"
    )


def socket(name="stepper", attributes="", extra=""):
    return (
        f"<ffsocket name='{name}' mode='unix' {attributes}><address>{name}</address>{extra}"
        "</ffsocket>"
    )


def system(
    motion, atoms=None, temperature=300, pressure=0, ensemble="", prefix="", labels=None, beads=1
):
    """Atoms with thermal momenta, unless they have their own. The pressure is in GPa."""
    atoms = (springs.crystal() if atoms is None else atoms).copy()
    # i-PI wants the first lattice vector along x and the second in the xy plane.
    atoms.set_cell(atoms.cell.standard_form()[0].round(12), scale_atoms=True)
    count = len(atoms)
    velocities = f"<velocities mode='thermal' units='kelvin'>{temperature}</velocities>"
    positions, momenta = (listed(beads * [x]) for x in (atoms.positions, atoms.get_momenta()))
    if "<stress" not in ensemble:
        ensemble += (
            f"<stress shape='(3,3)' units='gigapascal'>{listed(pressure * np.eye(3))}</stress>"
        )
    return f"""
  <system prefix='{prefix}'>
    <beads natoms='{count}' nbeads='{beads}'>
      <q shape='({beads},{3 * count})' units='angstrom'>{positions}</q>
      <p shape='({beads},{3 * count})' units='ase'>{momenta}</p>
      <m shape='({count})' units='dalton'>{listed(atoms.get_masses())}</m>
      <names shape='({count})'>{listed(labels or atoms.get_chemical_symbols())}</names>
    </beads>
    <cell shape='(3,3)' units='angstrom'>{listed(atoms.cell.array.T)}</cell>
    <initialize nbeads='{beads}'>{"" if atoms.has("momenta") else velocities}</initialize>
    <forces><force forcefield='potential'/></forces>
    <ensemble>
      <temperature units='kelvin'>{temperature}</temperature>
      <pressure units='gigapascal'>{pressure}</pressure>{ensemble}
    </ensemble>
    {motion}
  </system>"""


def simulation(systems, forcefields=None, steps=10, stride=1, properties=PROPERTIES, **more):
    """A whole input. ``attributes``, ``outputs`` and ``extra`` are further XML."""
    attributes, outputs, extra = (more.pop(key, "") for key in ("attributes", "outputs", "extra"))
    assert not more, more
    return f"""<simulation verbosity='quiet' {attributes}>
  <output prefix='run'>
    <properties stride='{stride}' filename='out' flush='0'>{listed(properties)}</properties>
    {outputs}
  </output>
  <total_steps>{steps}</total_steps>
  <prng><seed>7</seed></prng>
  {potential() if forcefields is None else forcefields}{systems}{extra}
</simulation>
"""
