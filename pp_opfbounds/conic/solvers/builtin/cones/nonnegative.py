"""Rows that are not negative. The product is that of numbers, and H = z / s."""

from dataclasses import dataclass

import numpy as np

from pp_opfbounds.arrays import Ints
from pp_opfbounds.conic.solvers.builtin.cones.interface import Blocks
from pp_opfbounds.jit import Lanes, Real, Record, kernel, lane_zeros


@dataclass(frozen=True, eq=False)
class Nonnegative(Record):
    """The `ConeKernels` of linear inequalities."""

    blocks: Blocks
    ratio: Lanes

    @classmethod
    def of(cls, blocks: Blocks, lanes: int) -> "Nonnegative":
        return cls(blocks, lane_zeros(blocks.count, lanes))

    @staticmethod
    def identity(size: int) -> Ints:
        return np.array([0])

    @kernel
    def linearise(self, s: Lanes, z: Lanes, elements: Lanes) -> None:
        blocks = self.blocks
        for block in range(blocks.count):
            row, element = blocks.row[block], elements[blocks.offset[block] :]
            self.ratio[block] = z[row] / s[row]
            blocks.clear(block, element)
            blocks.add_square(block, element, row, self.ratio[block])

    @kernel
    def apply_hessian(self, ds: Lanes, result: Lanes) -> None:
        for block in range(self.blocks.count):
            row = self.blocks.row[block]
            result[row] = self.ratio[block] * ds[row]

    @kernel
    def aim(self, s: Lanes, z: Lanes, mu: Real, ds: Lanes, dz: Lanes, result: Lanes) -> None:
        for block in range(self.blocks.count):
            row = self.blocks.row[block]
            result[row] = (mu - ds[row] * dz[row]) / s[row] - z[row]

    @kernel
    def inverse_step(self, v: Lanes, dv: Lanes, least: Real, dual: int) -> Real:
        for block in range(self.blocks.count):
            row = self.blocks.row[block]
            least = max(least, -dv[row] / v[row])
        return least
