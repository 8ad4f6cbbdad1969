"""Vibrational spectra."""

import numpy as np
from scipy.signal import welch

_LIGHT_SPEED = 2.99792458e-5  # cm/fs


def vibrational_spectra(
    momenta: np.ndarray, masses: np.ndarray, interval: float, segment: int, points: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return wavenumbers in 1/cm, and each atom's kinetic energy over them, (wavenumbers, n).

    :param momenta: (t, n, 3), in frames that are ``interval`` fs apart.
    :param segment: the frames in each transform, which is padded to ``points``.
    """
    window = np.hanning(segment + 2)[1:-1]
    frequencies, power = welch(momenta, 1 / interval, window, nfft=points, detrend=False, axis=0)
    return frequencies / _LIGHT_SPEED, power.sum(axis=2) / masses
