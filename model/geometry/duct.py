"""Fully developed flow in a rectangular duct, from its Fourier series. Lengths are in heights."""

import numpy as np

_ODD = np.arange(1.0, 80, 2)


def _unit_profile(across: np.ndarray, above: np.ndarray, width: float) -> np.ndarray:
    """Under a unit pressure gradient and viscosity. The series runs over the shorter side."""
    if width < 1:
        return width**2 * _unit_profile((above - 0.5) / width, across / width + 0.5, 1 / width)
    speed, near, far = above * (1 - above) / 2, width / 2 - np.abs(across), width / 2 + np.abs(across)
    for wave in np.pi * _ODD:
        felt = wave * near < 20
        decay = (np.exp(-wave * near[felt]) + np.exp(-wave * far[felt])) / (1 + np.exp(-wave * width))
        speed[felt] -= 4 / wave**3 * np.sin(wave * above[felt]) * decay
    return np.where(near > 1e-9, speed, 0.0)


def conductance(width: float) -> float:
    """The flow rate under a unit pressure gradient and viscosity."""
    if width < 1:
        return width**4 * conductance(1 / width)
    return float(width / 12 - 16 / np.pi**5 * (np.tanh(np.pi * _ODD * width / 2) / _ODD**5).sum())


def profile(across: np.ndarray, above: np.ndarray, width: float) -> np.ndarray:
    """The speed over its mean. `across` is measured from the centre line."""
    return _unit_profile(across, above, width) * width / conductance(width)


def peak_over_mean(width: float) -> float:
    return float(profile(np.zeros(1), np.full(1, 0.5), width)[0])
