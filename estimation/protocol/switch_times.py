"""When a curve has its kink or its jump, how well the samples fix that, and the round time that it likely was."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_ROUND = (60, 30, 10, 5, 1, 0.5, 0.1, 0.05, 0.01, 0.001)
_MOST_SAMPLES = 300


@dataclass(frozen=True)
class Moment:
    low: float
    best: float
    high: float
    jump: float = 0.0

    @classmethod
    def mean(cls, moments: Sequence["Moment"]) -> "Moment":
        """Weighted by how sharp each is."""
        widths = np.array([own.high - own.low for own in moments])
        weights = 1 / (widths + 0.2 * widths.mean() + 1e-12) ** 2
        best, half = float(np.average([own.best for own in moments], weights=weights)), float(np.median(widths)) / 2
        return cls(best - half, best, best + half)

    def less(self, other: "Moment | float") -> "Moment":
        other = other if isinstance(other, Moment) else Moment(other, other, other)
        return Moment(self.low - other.high, self.best - other.best, self.high - other.low)

    def rounded(self, slack: float) -> float:
        for size in _ROUND:
            for whole in sorted(
                (np.floor(self.best / size), np.ceil(self.best / size)), key=lambda k: abs(k * size - self.best)
            ):
                if self.low - slack <= whole * size <= self.high + slack:
                    return float(whole * size)
        return self.best


def pooled(lengths: Sequence[Moment], slack: float) -> float | None:
    """The one length that these all seem to be."""
    middle = float(np.median([own.best for own in lengths]))
    alike = all(own.low - 0.04 * middle <= middle <= own.high + 0.04 * middle for own in lengths)
    return Moment.mean(lengths).rounded(slack) if alike else None


def locate(times: np.ndarray, curves: np.ndarray, near: float, edges: np.ndarray, gap: float) -> Moment:
    """By an exponential on each side of each of the `curves`, up to the neighbouring `edges`.

    `gap` is how finely `near` is known. The jump is the first curve's.
    """
    before, after = edges[edges < near].max(initial=-np.inf), edges[edges > near].min(initial=np.inf)
    if not np.isfinite(before + after):
        return Moment(near, near, near)
    back, ahead = (min(0.85 * own + gap / 2, 25 * gap) for own in (near - before, after - near))
    if len(rows := np.flatnonzero((times >= near - back) & (times <= near + ahead))) < 6:
        return Moment(near - gap / 2, near, near + gap / 2)
    stride = -(-len(rows) // _MOST_SAMPLES)
    groups = rows[: len(rows) // stride * stride].reshape(-1, stride)
    t, values = times[groups].mean(axis=1), curves[:, groups].mean(axis=2)
    width = max(3 * gap, 0.1 * np.ptp(t))
    trials = np.linspace(near - min(width, 0.6 * back + gap / 2), near + min(width, 0.6 * ahead), 121)
    ages, rates = (t - trials[:, None]) / np.ptp(t), np.append([-2, -0.7], np.geomspace(0.05, min(60, len(t)), 30))
    sides = []
    for inside in (ages < 0, ages >= 0):
        # With the exponential fitted out, each side's squares are a - 2 b level + c level^2, as [curve, rate, trial].
        shapes = np.expm1(np.minimum(-rates[:, None, None] * ages, 12.0)) * inside
        shapes /= np.sqrt((shapes**2).sum(axis=2, keepdims=True)) + 1e-300
        along, ones = np.einsum("rtn,cn->crt", shapes, values), shapes.sum(axis=2)
        a, b = ((own @ inside.T)[:, None] for own in (values**2, values))
        sides.append((a - along**2, b - along * ones, inside.sum(axis=1) - ones**2 + 1e-9))
    (a, b, c), (d, e, f) = sides
    joined = (
        (a[:, :, None] + d[:, None] - (b[:, :, None] + e[:, None]) ** 2 / (c[:, None] + f)).min(axis=(1, 2)).sum(axis=0)
    )
    parts = [own[0] - own[1] ** 2 / own[2] for own in sides]
    apart = np.min(parts, axis=2).sum(axis=(0, 1))
    variance = max(apart.min(), 0.0) / len(values) / max(len(t) - 6, 1) + (3e-4 * np.ptp(values)) ** 2
    jumping = joined.min() > apart.min() + (8 + 4 * len(values)) * variance
    squares = apart if jumping else joined
    likely, best = (
        trials[squares <= squares.min() + 6 * variance],
        np.median(trials[squares <= squares.min() + variance]),
    )
    k, step = np.abs(trials - best).argmin(), trials[1] - trials[0]
    left, right = ((own[1] / own[2])[0, part[0, :, k].argmin(), k] for own, part in zip(sides, parts, strict=True))
    return Moment(float(likely[0] - step), float(best), float(likely[-1] + step), float(right - left) * jumping)
