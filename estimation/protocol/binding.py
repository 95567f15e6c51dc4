"""One-to-one binding under steps of concentration, in closed form, for many trial constants at once.

With a limit by transport, the filled share f of the sites follows
df/dt = (ka C (1 - f) - kd f) / (1 + Da (1 - f)), where the Damkohler number Da is ka Rmax over the transport
coefficient.
"""

import numpy as np

# With so many of Newton's steps, the filled share is right to 1e-3 for Damkohler numbers up to 30.
_NEWTON_STEPS = 3


def filled_share(
    times: np.ndarray,
    edges: np.ndarray,
    on_rates: np.ndarray,
    off_rates: np.ndarray,
    damkohler: np.ndarray | None = None,
    initial: np.ndarray | float = 0.0,
) -> np.ndarray:
    """Return the share of the sites that is filled, as [trial, curve, time].

    Args:
        times: When to give it, in s, as [time].
        edges: When each step of the inlet starts, in s and in order, as [trial, step]. No time is before the first.
        on_rates: ka C during each step, in 1/s, as [trial, curve, step].
        off_rates: kd, in 1/s, as [trial, curve].
        damkohler: The Damkohler numbers as [trial], or None for no limit by transport.
        initial: The filled share at the first edge, as [trial, curve].
    """
    rates = on_rates + off_rates[..., None]
    equilibria = on_rates / rates
    # With x = f - equilibrium, the equation becomes dx/dt = -rate x / (1 + feedback x).
    feedback = None
    if damkohler is not None:
        slowing = 1 + damkohler[:, None, None] * (1 - equilibria)
        rates = rates / slowing
        feedback = -damkohler[:, None, None] / slowing

    # How far each step starts from its equilibrium.
    excess = np.empty_like(rates)
    excess[..., 0] = initial - equilibria[..., 0]
    exponents = rates[..., :-1] * np.diff(edges)[:, None]
    for step in range(edges.shape[1] - 1):
        left = _decayed(excess[..., step], exponents[..., step], None if feedback is None else feedback[..., step])
        excess[..., step + 1] = equilibria[..., step] + left - equilibria[..., step + 1]

    steps = step_at(times, edges)
    ages = times - np.take_along_axis(edges, steps, axis=1)
    # The index of each time's step in the flattened [trial, curve, step] arrays.
    flat_steps = steps[:, None] + np.arange(0, rates.size, rates.shape[2]).reshape(*rates.shape[:2], 1)
    feedback_then = None if feedback is None else feedback.take(flat_steps)
    left = _decayed(excess.take(flat_steps), rates.take(flat_steps) * ages[:, None], feedback_then)
    return equilibria.take(flat_steps) + left


def inherited_share(edges: np.ndarray, on_rates: np.ndarray, off_rates: np.ndarray, waits: np.ndarray) -> np.ndarray:
    """Return the filled share that each curve inherits from the one before it, as [trial, curve].

    `waits` are the times between the curves' starts, in s, and the rest is as for `filled_share`. Transport is
    neglected, so a curve's last share is linear in its first.
    """
    earlier = np.arange(len(waits))
    ends = edges[0, 0] + waits
    from_empty = filled_share(ends, edges, on_rates, off_rates)[:, earlier, earlier]
    from_full = filled_share(ends, edges, on_rates, off_rates, initial=1.0)[:, earlier, earlier]
    initial = np.zeros(off_rates.shape)
    for k in earlier:
        initial[:, k + 1] = from_empty[:, k] + initial[:, k] * (from_full[:, k] - from_empty[:, k])
    return initial


def step_at(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the step that is under way at each time, as [trial, time]. `edges` are as [trial, step]."""
    return (times >= edges[:, 1:, None]).sum(axis=1)


def _decayed(excess: np.ndarray, exponent: np.ndarray, feedback: np.ndarray | None) -> np.ndarray:
    """Return what is left of an excess over equilibrium, which with no `feedback` decays as exp(-exponent).

    Otherwise the logarithm y of the share that is left solves y + w (exp(y) - 1) = -exponent, where w is the feedback
    times the excess. That is Lambert's function, whose complex version in SciPy takes several times as long.
    """
    if feedback is None:
        return excess * np.exp(-exponent)
    w = feedback * excess
    # Both are bounds on the root, from the side on which Newton's method cannot overshoot.
    early, late = -exponent / (1 + w), w - exponent
    y = np.where(w > 0, np.minimum(early, late), np.maximum(early, late))
    for _ in range(_NEWTON_STEPS):
        grown = w * np.exp(y)
        y -= (y + grown - late) / (1 + grown)
    return excess * np.exp(y)
