"""Fully developed flow in a rectangular duct, from its Fourier series. Lengths are in heights."""

import numpy as np

#: The series' odd mode numbers. Its terms fall with their third power.
_MODES = np.arange(1.0, 80, 2)
#: A mode fades with the distance from a side wall, and is left out past this many e-folds.
_MAX_E_FOLDS = 20
#: A point this near a side wall is on it.
_ON_THE_WALL = 1e-9


def _unit_profile(across: np.ndarray, above: np.ndarray, width: float) -> np.ndarray:
    """Return the speed under a unit pressure gradient and viscosity. The series runs over the shorter side."""
    if width < 1:  # turn the duct on its side, and take its width as the unit of length
        return width**2 * _unit_profile((above - 0.5) / width, across / width + 0.5, 1 / width)
    # The parabola between two plates, less what the nearer and the farther side wall hold back.
    speed = above * (1 - above) / 2
    near = width / 2 - np.abs(across)
    far = width / 2 + np.abs(across)
    for wavenumber in np.pi * _MODES:
        in_reach = wavenumber * near < _MAX_E_FOLDS
        from_walls = np.exp(-wavenumber * near[in_reach]) + np.exp(-wavenumber * far[in_reach])
        decay = from_walls / (1 + np.exp(-wavenumber * width))
        speed[in_reach] -= 4 / wavenumber**3 * np.sin(wavenumber * above[in_reach]) * decay
    return np.where(near > _ON_THE_WALL, speed, 0.0)


def conductance(width: float) -> float:
    """Return the duct's flow rate under a unit pressure gradient and viscosity."""
    if width < 1:
        return width**4 * conductance(1 / width)
    return float(width / 12 - 16 / np.pi**5 * (np.tanh(np.pi * _MODES * width / 2) / _MODES**5).sum())


def profile(across: np.ndarray, above: np.ndarray, width: float) -> np.ndarray:
    """Return the speed over its mean, at points `across` from the centre line and `above` the floor."""
    return _unit_profile(across, above, width) * width / conductance(width)


def peak_over_mean(width: float) -> float:
    """Return the speed at the duct's centre over the mean speed."""
    return float(profile(np.zeros(1), np.full(1, 0.5), width)[0])
