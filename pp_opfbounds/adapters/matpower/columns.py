"""The columns of MATPOWER's matrices, under its names, counted from zero."""

from enum import IntEnum


class Bus(IntEnum):
    BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV, ZONE, VMAX, VMIN = range(13)
    LAM_P, LAM_Q, MU_VMAX, MU_VMIN = range(13, 17)


class Gen(IntEnum):
    GEN_BUS, PG, QG, QMAX, QMIN, VG, MBASE, GEN_STATUS, PMAX, PMIN = range(10)
    PC1, PC2, QC1MIN, QC1MAX, QC2MIN, QC2MAX, RAMP_AGC, RAMP_10, RAMP_30, RAMP_Q, APF = range(10, 21)
    MU_PMAX, MU_PMIN, MU_QMAX, MU_QMIN = range(21, 25)


class Branch(IntEnum):
    F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, TAP, SHIFT, BR_STATUS, ANGMIN, ANGMAX = range(13)
    PF, QF, PT, QT, MU_SF, MU_ST, MU_ANGMIN, MU_ANGMAX = range(13, 21)


class DcLine(IntEnum):
    F_BUS, T_BUS, BR_STATUS, PF, PT, QF, QT, VF, VT, PMIN, PMAX = range(11)
    QMINF, QMAXF, QMINT, QMAXT, LOSS0, LOSS1 = range(11, 17)
    MU_PMIN, MU_PMAX, MU_QMINF, MU_QMAXF, MU_QMINT, MU_QMAXT = range(17, 23)


class BusType(IntEnum):
    PQ, PV, REF, NONE = range(1, 5)
