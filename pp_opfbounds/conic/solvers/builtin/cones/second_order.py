"""Blocks whose first row is at least the norm of the others, with the scaling of Nesterov and Todd.

With J = diag(1, -1, ..., -1), the product is x o y = (x'y, x_0 y_1 + y_0 x_1), and H = W^-2 for the W that takes z
and W^-1 s to one point. Formulas as in Vandenberghe, "The CVXOPT linear and quadratic cone program solvers" (2010).
"""

from dataclasses import dataclass

import numpy as np

from pp_opfbounds.arrays import Ints
from pp_opfbounds.conic.solvers.builtin.cones.interface import Blocks
from pp_opfbounds.jit import Lanes, Real, Record, kernel, lane_zeros, sqrt, where


@dataclass(frozen=True, eq=False)
class SecondOrder(Record):
    """The `ConeKernels` of second-order cones."""

    blocks: Blocks
    start: Ints
    """Where each block starts in `point`."""
    point: Lanes
    """The w, with w'Jw = 1, for which H = ratio * (2 w w' - J)."""
    ratio: Lanes
    scratch: Lanes

    @classmethod
    def of(cls, blocks: Blocks, lanes: int) -> "SecondOrder":
        entries = (blocks.size.sum(), blocks.count, max(3 * blocks.size.max(initial=0), blocks.width.max(initial=0)))
        return cls(blocks, np.cumsum(blocks.size) - blocks.size, *(lane_zeros(each, lanes) for each in entries))

    @staticmethod
    def identity(size: int) -> Ints:
        return np.array([0])

    @kernel
    def linearise(self, s: Lanes, z: Lanes, elements: Lanes) -> None:
        for block in range(self.blocks.count):
            row, size, w = self.blocks.row[block], self.blocks.size[block], self.point[self.start[block] :]
            per_s, per_z = 1 / _norm(s[row:], size), 1 / _norm(z[row:], size)
            normal = 1 / sqrt(2 + 2 * (s[row] * z[row] + _tail_dot(s[row:], z[row:], size)) * per_s * per_z)
            for i in range(size):
                w[i] = (z[row + i] * per_z + where(i == 0, per_s, -per_s) * s[row + i]) * normal
            self.ratio[block] = per_s / per_z
            self.add_to_element(block, elements[self.blocks.offset[block] :])

    @kernel
    def add_to_element(self, block: int, element: Lanes) -> None:
        """Add a block's G_b' H G_b to its element."""
        blocks, matrix, along = self.blocks, self.blocks.matrix, self.scratch
        first, width, ratio = blocks.row[block], blocks.width[block], self.ratio[block]
        for j in range(width):
            along[j] = 0.0
        for entry in range(matrix.start[first], matrix.start[first + blocks.size[block]]):
            w = self.point[self.start[block] + matrix.row[entry] - first]
            along[matrix.column[entry]] += matrix.coefficient[entry] * w
        blocks.clear(block, element)
        for j in range(width):
            for i in range(j, width):
                element[j * width + i] += 2 * ratio * along[j] * along[i]
        for row in range(first, first + blocks.size[block]):
            blocks.add_square(block, element, row, where(row == first, -ratio, ratio))

    @kernel
    def apply_hessian(self, ds: Lanes, result: Lanes) -> None:
        for block in range(self.blocks.count):
            row, size, w = self.blocks.row[block], self.blocks.size[block], self.point[self.start[block] :]
            along = 2 * (w[0] * ds[row] + _tail_dot(w, ds[row:], size))
            result[row] = self.ratio[block] * (along * w[0] - ds[row])
            for i in range(1, size):
                result[row + i] = self.ratio[block] * (along * w[i] + ds[row + i])

    @kernel
    def aim(self, s: Lanes, z: Lanes, mu: Real, ds: Lanes, dz: Lanes, result: Lanes) -> None:
        """Write W^-1 x - z, where (W z) o x = mu e - (W^-1 ds) o (W dz)."""
        for block in range(self.blocks.count):
            row, size, w = self.blocks.row[block], self.blocks.size[block], self.point[self.start[block] :]
            x, b, scaled = self.scratch, self.scratch[size:], self.scratch[2 * size :]
            # Without W's factor sqrt(ratio), which cancels.
            _boost(w, 1.0, ds[row:], size, x)
            _boost(w, -1.0, dz[row:], size, b)
            _boost(w, -1.0, z[row:], size, scaled)
            head = mu - x[0] * b[0] - _tail_dot(x, b, size)
            for i in range(1, size):
                x[i] = -x[0] * b[i] - b[0] * x[i]
            x[0] = (scaled[0] * head - _tail_dot(scaled, x, size)) / _norm_squared(z[row:], size)
            for i in range(1, size):
                x[i] = (x[i] - x[0] * scaled[i]) / scaled[0]
            _boost(w, 1.0, x, size, b)
            for i in range(size):
                result[row + i] = self.ratio[block] * b[i] - z[row + i]

    @kernel
    def inverse_step(self, v: Lanes, dv: Lanes, least: Real, dual: int) -> Real:
        """Find t in closed form, in the frame in which v is e."""
        for block in range(self.blocks.count):
            row, size = self.blocks.row[block], self.blocks.size[block]
            per_norm = 1 / _norm(v[row:], size)
            head = (v[row] * dv[row] - _tail_dot(v[row:], dv[row:], size)) * per_norm
            along, tail = (head + dv[row]) / (v[row] * per_norm + 1) * per_norm, 0.0
            for i in range(row + 1, row + size):
                tail = tail + (dv[i] - along * v[i]) * (dv[i] - along * v[i])
            least = max(least, (sqrt(tail) - head) * per_norm)
        return least


@kernel
def _tail_dot(x: Lanes, y: Lanes, size: int) -> Real:
    """Return the dot product without the first entries."""
    total = 0.0
    for i in range(1, size):
        total = total + x[i] * y[i]
    return total


@kernel
def _norm_squared(x: Lanes, size: int) -> Real:
    """Return x'Jx, kept positive where rounding would take it to zero."""
    return max(x[0] * x[0] - _tail_dot(x, x, size), 1e-16 * x[0] * x[0])


@kernel
def _norm(x: Lanes, size: int) -> Real:
    return sqrt(_norm_squared(x, size))


@kernel
def _boost(w: Lanes, sign: Real, x: Lanes, size: int, result: Lanes) -> None:
    """Apply to x the hyperbolic rotation that takes e to w or, with sign -1, its inverse."""
    across = _tail_dot(w, x, size)
    result[0] = w[0] * x[0] + sign * across
    along = sign * x[0] + across / (1 + w[0])
    for i in range(1, size):
        result[i] = x[i] + along * w[i]
