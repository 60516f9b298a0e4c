"""The location and width of the law over time, which a moving grid follows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmc._model.interactions.grid import Grid, Rows

_DEVIATIONS = 5.2
_PAST_FARTHEST = 1.6
_NARROWEST = 2.0**-10
"""The least scale, as a share of the central 90% range. If half of the mass is an atom, it would be 0."""


class Frame(NamedTuple):
    """The location and width of the law at one time. Each field has one entry per component."""

    centre: Float[Array, " d"]
    """The midpoint of the shortest interval that holds half of the mass."""
    scale: Float[Array, " d"]
    """That interval's length."""
    mean: Float[Array, " d"]
    radius: Float[Array, " d"]
    """The radius about the mean within which nearly all of the mass lies."""


def track_of(clouds: Float[np.ndarray, "times n d"], horizon: float) -> Rows:
    """The track of clouds at even times: for each, a row with the time and then the `Frame`'s fields."""
    points = np.sort(clouds.astype(float), 1)
    half = points.shape[1] // 2
    lows, highs = points[:, : points.shape[1] - half], points[:, half:]
    shortest = (highs - lows).argmin(1, keepdims=True)
    low, high = (np.take_along_axis(ends, shortest, 1)[:, 0] for ends in (lows, highs))
    mean, spread = points.mean(1), np.ptp(points, axis=1) > 0
    farthest = np.abs(points - mean[:, None]).max(1)
    radius = spread * np.maximum(_DEVIATIONS * points.std(1), _PAST_FARTHEST * farthest)
    # A heavy tail has a large radius too, so it is the rest of the bulk that says what an atom is.
    bulk = np.ptp(np.quantile(points, [0.05, 0.95], axis=1), axis=0)
    scale = np.where(high > low, np.maximum(high - low, _NARROWEST * bulk), radius / 4)
    times = np.linspace(0, horizon, len(points))[:, None]
    return Rows.of(np.hstack([times, (low + high) / 2, scale, mean, radius]))


def frame_at(grid: Grid, t: Array) -> Frame:
    """The frame at time t, interpolated in the grid's track. Without a track it stands still.

    Squared widths are linear in t, as under diffusion. A point mass takes the widths that follow it.
    """
    centre, scale = jnp.asarray(grid.centre, float), jnp.asarray(grid.scale, float)
    if grid.track is None:
        return Frame(centre, scale, centre, 3 * scale)
    track = jnp.asarray(grid.track, float)
    place = jnp.clip(t / jnp.maximum(track[-1, 0], 1e-30), 0, 1) * (len(track) - 1)
    below = jnp.minimum(place.astype(jnp.int32), len(track) - 2)
    rows, share = jax.lax.dynamic_slice_in_dim(track[:, 1:], below, 2), place - below.astype(float)
    before, after = (Frame(*row.reshape(4, -1)) for row in rows)

    def width(old: Array, new: Array) -> Array:
        now = jnp.hypot(jnp.sqrt(1 - share) * old, jnp.sqrt(share) * new)
        return jnp.where(now > 0, now, jnp.where(new > 0, new, scale))

    return jax.lax.stop_gradient(
        Frame(
            before.centre + share * (after.centre - before.centre),
            width(before.scale, after.scale),
            before.mean + share * (after.mean - before.mean),
            width(before.radius, after.radius),
        )
    )


def last_frame(grid: Grid) -> Frame:
    """The frame at the end of the track, on the host."""
    assert grid.track is not None
    centre, scale, mean, radius = np.reshape(grid.track[-1][1:], (4, -1))
    scale, radius = (np.where(width > 0, width, grid.scale) for width in (scale, radius))
    return Frame(centre, scale, mean, radius)  # type: ignore[arg-type]


def frame_of(states: Float[Array, "d n"], masses: Float[Array, " n"]) -> Frame:
    """A cloud's own frame, from moments, which need no sort. A point has a width of 1."""
    states, shares = jax.lax.stop_gradient((states, jnp.abs(masses)[None] / jnp.abs(masses).sum()))
    one = states[:, shares.argmax()]
    mean = one + (shares * (states - one[:, None])).sum(1)
    distances = jnp.where(shares > 0, jnp.abs(states - mean[:, None]), 0)
    scale = 1.7 * (shares * distances).sum(1)
    radius = jnp.maximum(3 * scale, distances.max(1))
    return Frame(mean, jnp.where(scale > 0, scale, 1), mean, jnp.where(scale > 0, radius, 4))
