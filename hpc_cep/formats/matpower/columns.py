"""MATPOWER's names for the columns of its tables, in order."""

BUS = "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN".split()
GEN = "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN".split()
BRANCH = "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX".split()
NE_BRANCH = [*BRANCH, "CONSTRUCTION_COST"]
COST = "MODEL STARTUP SHUTDOWN NCOST COST".split()
DCLINE = (
    "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1".split()
)

# What `define_constants` and the `idx_` functions define.
CONSTANTS = {
    **{name: at + 1 for table in (BUS, GEN, BRANCH, COST) for at, name in enumerate(table)},
    **{"PQ": 1, "PV": 2, "REF": 3, "NONE": 4, "PW_LINEAR": 1, "POLYNOMIAL": 2},
}
