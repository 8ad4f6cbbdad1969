"""The limits behind the verdicts of ``train``, ``check``, ``learn`` and ``report``."""

#: The drift in meV/atom/ps whose heat a thermostat removes unnoticed at 300 K.
HARMLESS_DRIFT = 0.02
#: PILE turns the error of each step into heat, short or long, and removes it within about ħ/kT.
#: This much in that time, as a share of the beads' kT, leaves their temperature within 0.1 %.
HARMLESS_PILE_HEAT = 0.001
#: The error of Δp that ``train`` accepts. It only rules out a broken model.
TRAIN_ERROR = 0.15
#: The change of the energy in the short run of ``train``, in kT per atom.
TRAIN_HEATING = 0.1
#: The share by which that run's temperature may differ from the data's.
TRAIN_TEMPERATURE_CHANGE = 0.25
#: The change of the energy in the run of ``check``, beyond its error, in kT per atom.
CHECK_HEATING = 0.05
#: The change of a conserved quantity that ``report`` calls a runaway, in kT per atom.
RUNAWAY_HEATING = 1.0
#: The share of the temperature by which two species may differ in ``report``.
UNEQUAL_TEMPERATURES = 0.05
#: The share of a run that may be spent in states unlike the training data.
NOVEL_SHARE = 0.1
#: The same for the runs of a proof, which start in the states that the labels are of.
PROOF_NOVEL_SHARE = 0.02
#: The change of the true energy in kT, on the way into other states, that fails a proof.
ENERGY_JUMP = 0.4
#: The bias of the mean energy in meV/atom above which ``learn`` objects.
ENERGY_BIAS = 1.0
#: The same for the pressure, in GPa.
PRESSURE_BIAS = 0.1
#: The error of a long optical wave's frequency that fails a proof, as a share.
WAVE_ERROR = 0.03
#: The same for the logarithm of a rate.
RATE_ERROR = 0.05
#: The same for the ratio of two populations. An even share is then off by 0.025.
POPULATION_ERROR = 0.1
#: The same between two phases, in kT for each atom. A metal's melting point is then off by 0.5 %.
PHASE_ERROR = 0.007
#: The error of an element's quantum kinetic energy that fails a proof, as a share.
KINETIC_ERROR = 0.01
#: The standard errors beyond which a difference is not put down to chance.
SIGNIFICANT = 3.0
#: The same between a run and its reference, whose many means have errors from a few blocks.
SIGNIFICANT_OF_MANY = 4.0
#: The shares by which a run may differ from its reference, by the start of the figure's label.
REFERENCE_SHARES = {"temperature": 0.01, "volume": 0.005, "g(r)": 0.05, "diffusion": 0.1}


def drift_limit(temperature: float, at_300_kelvin: float = HARMLESS_DRIFT) -> float:
    """Return the limit in meV/atom/ps, which is in proportion to the temperature in K."""
    return at_300_kelvin * temperature / 300
