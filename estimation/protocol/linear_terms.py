"""The terms that enter a fit linearly: each curve's offsets, and the capacities of its sites.

They are solved by weighted least squares for many trials at once, so that `scoring` searches only over the others.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .sensorgrams import Sensorgrams

#: What a real curve may show beside its binding. A bulk jump follows the injected concentration, and a shift is a
#: lasting jump of the baseline at the first injection.
ALL_OFFSETS = ("baseline", "drift", "bulk", "shift")

# This share of a site's sum of squares is added to it, so that terms cannot cancel each other at huge sizes. Empirical.
_RIDGE = 1e-5


class Solution(NamedTuple):
    """The linear part of several trials' fits.

    `residuals` and `binding`, which is the part of the fit that no offset could stand in for, are as
    [trial, curve, bin]. `capacities` are as [trial, curve].
    """

    residuals: np.ndarray
    binding: np.ndarray
    capacities: np.ndarray


def solve_linear_terms(
    values: np.ndarray, sites: list[np.ndarray], shapes: np.ndarray | None, weights: np.ndarray, shares_capacity: bool
) -> Solution:
    """Fit the capacities and offsets of each trial.

    The offsets, and then any second site, are projected out of the data and of the first site. What is left gives the
    first site's capacity.

    Args:
        values: The data, as [1, curve, bin].
        sites: The filled share of the first site, and of any second one, each as [trial, curve, bin].
        shapes: The offsets' shapes as [trial, offset, bin], or None if none is fitted.
        weights: What each bin's square counts for, as [curve, bin].
        shares_capacity: Whether the first site has one capacity for all curves.
    """
    ridges = [_RIDGE * _dot(weights * site, site) + 1e-300 for site in sites]
    if shapes is not None:
        values, *sites = without_offsets(shapes, weights, values, *sites)
    binding = sites[0]
    if len(sites) > 1:
        weighted = weights * sites[1]
        weighted /= _dot(weighted, sites[1]) + ridges[1]
        values = values - _dot(weighted, values) * sites[1]
        binding = binding - _dot(weighted, binding) * sites[1]
    weighted = weights * binding
    products, squares = _dot(weighted, values), _dot(weighted, binding) + ridges[0]
    if shares_capacity:
        products = np.broadcast_to(products.sum(axis=1, keepdims=True), products.shape)
        squares = squares.sum(axis=1, keepdims=True)
    capacities = products / squares
    binding = capacities * binding
    return Solution(values - binding, binding, capacities[..., 0])


def offset_shapes(names: Sequence[str], data: Sensorgrams, edges: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the offsets' shapes as [trial, offset, bin], for steps whose `edges` and `levels` are as [trial, step]."""
    shapes = np.empty((len(edges), len(names), len(data.times)))
    # A bin that a switch cuts has a part of the jump, so that the fit changes smoothly with the switch's time.
    shares_after = np.clip((data.times - edges[:, 1:, None]) / data.widths + 0.5, 0.0, 1.0)
    bulk = (np.diff(levels)[:, None] @ shares_after)[:, 0]
    for k, name in enumerate(names):
        if name == "baseline":
            shapes[:, k] = 1.0
        elif name == "drift":
            shapes[:, k] = (data.times - (data.times.mean() if "baseline" in names else 0.0)) / data.duration
        elif name == "bulk":
            shapes[:, k] = bulk
        else:  # "shift"
            shapes[:, k] = shares_after[:, 0]
    return shapes


def without_offsets(shapes: np.ndarray, weights: np.ndarray, *signals: np.ndarray) -> list[np.ndarray]:
    """Return what is left of each signal, as [trial, curve, bin], once each curve's offsets are fitted to it."""
    count = shapes.shape[1]
    products = (shapes[:, :, None] * shapes[:, None]).reshape(len(shapes), count**2, -1)
    gram = (weights @ products.swapaxes(1, 2)).reshape(len(shapes), len(weights), count, count)
    # A slightly larger diagonal keeps the matrix invertible if a shape is zero, or the same as another.
    inverse = np.linalg.inv(gram + np.eye(count) * (1e-10 * gram + 1e-30))
    remainders = []
    for signal in signals:
        sizes = inverse @ ((weights * signal) @ shapes.swapaxes(1, 2))[..., None]
        remainders.append(signal - sizes[..., 0] @ shapes)
    return remainders


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the sums of products over the bins, as [trial, curve, 1]."""
    return np.einsum("...n,...n->...", first, second)[..., None]
