"""The product of all of a program's cones, shared out among threads."""

from dataclasses import dataclass

from pp_opfbounds.conic.expr import Cone
from pp_opfbounds.conic.solvers.builtin.cones.hermitian import Hermitian
from pp_opfbounds.conic.solvers.builtin.cones.interface import Blocks, ConeKernels
from pp_opfbounds.conic.solvers.builtin.cones.nonnegative import Nonnegative
from pp_opfbounds.conic.solvers.builtin.cones.second_order import SecondOrder
from pp_opfbounds.conic.solvers.builtin.settings import WORTH_THREADS
from pp_opfbounds.jit import Lanes, Real, Record, kernel, lane_zeros, on_threads

CONES: dict[Cone, type[ConeKernels]] = {
    Cone.NONNEGATIVE: Nonnegative,
    Cone.SECOND_ORDER: SecondOrder,
    Cone.HERMITIAN: Hermitian,
}


@dataclass(frozen=True, eq=False)
class _Share(Record):
    """The blocks that one thread works on."""

    nonnegative: Nonnegative
    second_order: SecondOrder
    hermitian: Hermitian


@dataclass(frozen=True, eq=False)
class Cones(Record):
    """All cones of a program as one. Its methods are those of `ConeKernels`."""

    threads: int
    light_threads: int
    """The threads for all methods but `linearise`. On most programs, they are done before a second has started."""
    shares: tuple[_Share, ...]
    inverse_steps: Lanes

    @classmethod
    def of(cls, shares: list[dict[Cone, Blocks]], lanes: int) -> "Cones":
        own = ({kind.name.lower(): cone.of(share[kind], lanes) for kind, cone in CONES.items()} for share in shares)
        products = sum((share[Cone.HERMITIAN].size ** 1.5).sum() for share in shares)
        light_threads = len(shares) if products > WORTH_THREADS else 1
        return cls(len(shares), light_threads, tuple(_Share(**cones) for cones in own), lane_zeros(len(shares), lanes))  # type: ignore[arg-type]

    @kernel
    def linearise(self, s: Lanes, z: Lanes, elements: Lanes) -> None:
        on_threads(self.threads, self._linearise, s, z, elements)

    @kernel
    def apply_hessian(self, ds: Lanes, result: Lanes) -> None:
        on_threads(self.light_threads, self._apply_hessian, ds, result)

    @kernel
    def aim(self, s: Lanes, z: Lanes, mu: Real, ds: Lanes, dz: Lanes, result: Lanes) -> None:
        on_threads(self.light_threads, self._aim, s, z, mu, ds, dz, result)

    @kernel
    def inverse_step(self, v: Lanes, dv: Lanes, least: Real, dual: int) -> Real:
        on_threads(self.light_threads, self._inverse_step, v, dv, least, dual)
        for thread in range(self.light_threads):
            least = max(least, self.inverse_steps[thread])
        return least

    @kernel
    def _linearise(self, thread: int, s: Lanes, z: Lanes, elements: Lanes) -> None:
        share = self.shares[thread]
        for cone in (share.nonnegative, share.second_order, share.hermitian):
            cone.linearise(s, z, elements)

    @kernel
    def _apply_hessian(self, thread: int, ds: Lanes, result: Lanes) -> None:
        for number in range(thread, self.threads, self.light_threads):
            share = self.shares[number]
            for cone in (share.nonnegative, share.second_order, share.hermitian):
                cone.apply_hessian(ds, result)

    @kernel
    def _aim(self, thread: int, s: Lanes, z: Lanes, mu: Real, ds: Lanes, dz: Lanes, result: Lanes) -> None:
        for number in range(thread, self.threads, self.light_threads):
            share = self.shares[number]
            for cone in (share.nonnegative, share.second_order, share.hermitian):
                cone.aim(s, z, mu, ds, dz, result)

    @kernel
    def _inverse_step(self, thread: int, v: Lanes, dv: Lanes, least: Real, dual: int) -> None:
        for number in range(thread, self.threads, self.light_threads):
            share = self.shares[number]
            for cone in (share.nonnegative, share.second_order, share.hermitian):
                least = cone.inverse_step(v, dv, least, dual)
        self.inverse_steps[thread] = least
