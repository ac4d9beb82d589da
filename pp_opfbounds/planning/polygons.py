"""Convex polygons, as their corners in counterclockwise order, in shape (corners, 2)."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from pp_opfbounds.arrays import Floats

_ROOM = 1e-12
"""Each side is moved out by this share of the polygon's size, which covers the rounding of its corners."""
AXES = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0], [0.0, -1.0]])


def within(normals: Sequence[Floats], bounds: Sequence[float]) -> Floats:
    """Return a polygon that holds each x with `normal @ x <= bound`. The first four normals are the `AXES`."""
    right, top, left, bottom = box = np.array(bounds[:4]) * [1, 1, -1, -1]
    if not np.isfinite(box).all():
        return np.array([[right, bottom], [right, top], [left, top], [left, bottom]])
    room, reach = _ROOM * abs(box).max(), Fraction(2 * abs(box).max())
    corners = [(reach, -reach), (reach, reach), (-reach, reach), (-reach, -reach)]
    for normal, bound in zip(normals, bounds, strict=True):
        if np.isfinite(bound):
            corners = _clipped(corners, *map(Fraction, (*normal, bound + room)))
    return np.array(corners, float).reshape(-1, 2)


def _clipped(
    corners: list[tuple[Fraction, Fraction]], a: Fraction, b: Fraction, bound: Fraction
) -> list[tuple[Fraction, Fraction]]:
    kept = []
    for (x, y), (next_x, next_y) in zip(corners, corners[1:] + corners[:1], strict=True):
        here, there = a * x + b * y - bound, a * next_x + b * next_y - bound
        if here <= 0:
            kept.append((x, y))
        if here * there < 0:
            share = here / (here - there)
            kept.append((x + share * (next_x - x), y + share * (next_y - y)))
    return kept


def hull(points: Floats) -> Floats:
    """Return the convex hull by Andrew's monotone chain, which also takes points on one line."""
    chains = []
    for ordered in (distinct := np.unique(points, axis=0), distinct[::-1]):
        chain: list[Floats] = []
        for point in ordered:
            while len(chain) > 1 and area(np.array([*chain[-2:], point])) <= 0:
                chain.pop()
            chain.append(point)
        chains += chain[:-1]
    return np.array(chains) if chains else distinct


def area(corners: Floats) -> float:
    x, y = (corners - corners[:1]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def sides(corners: Floats) -> tuple[Floats, Floats]:
    """Return the outward normal and the length of the side that follows each corner."""
    step = np.roll(corners, -1, axis=0) - corners
    length = np.hypot(*step.T)
    return step[:, ::-1] * [1, -1] / np.maximum(length, 1e-300)[:, None], length
