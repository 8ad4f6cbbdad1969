"""Many runs at once of oscillators whose steps are wrong in a known way; kT and masses are 1."""

import numpy as np


def oscillators(runs, samples, stride, stiffness=1.0, kicks=0.0, friction=0.3, modes=100, seed=0):
    """Return the true potential energies and the conserved quantities, each (runs, samples).

    The true stiffness is 1. The steps are exact for ``stiffness``, and each adds random ``kicks``
    to the momenta, which heat. A Langevin thermostat acts between them.
    """
    rng, omega = np.random.default_rng(seed), np.sqrt(stiffness)
    angles = rng.uniform(0.5, 1.1, modes)
    cos, sin, memory = np.cos(angles), np.sin(angles), np.exp(-friction / 2)
    q, p = rng.normal(size=(2, runs, modes))
    q, work, rows = q / omega, np.zeros(runs), []

    def noise():
        return rng.standard_normal((runs, modes), np.float32)

    for _ in range(samples):
        for _ in range(stride):
            p = memory * p + np.sqrt(1 - memory**2) * noise()
            before = (q**2 + p**2).sum(axis=1)
            p = p + kicks * noise() if kicks else p
            q, p = cos * q + sin * p / omega, cos * p - sin * q * omega
            work = work + ((q**2 + p**2).sum(axis=1) - before) / 2
            p = memory * p + np.sqrt(1 - memory**2) * noise()
        rows.append([(q**2).sum(axis=1) / 2, work])
    return np.transpose(rows, (1, 2, 0))
