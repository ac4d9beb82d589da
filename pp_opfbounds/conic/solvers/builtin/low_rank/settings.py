"""The constants that tune the low-rank method. They bear on its speed and accuracy, and cannot make a bound false."""

RANK = 3
"""The columns of R. With two, some congested grids stall short of their bound. More reach the same bound, later."""
FINEST_TOLERANCE = 1e-6
"""The method is asked for no more than this, since `ROOM` and rounding take the digits beyond."""

# The start

FIRST_MU = 0.03
"""The guess is near a solution, so the method can start further down the central path than the plain one does."""
FIRST_SLACK = 3.0
"""A row's slack starts at this multiple of its size at the guess, if that is more than one. A small error across a
strong branch is a huge current, which would else hold back the first dozen steps."""
FIRST_SPREAD = 0.3
"""The columns beside the guess start at this share of their size on the central path, so as to break few rows."""
RESTART_GAP = 8.0
"""Several objectives each start from the program's centre, with a gap of this multiple of the objective's range."""
CENTRED_STEP, CENTRED_RESIDUAL, MOST_CENTRING = 0.85, 0.01, 40
"""The centre is reached once steps are this long and broken rows make this share of the gap, or after so many steps."""

# The central path

LAST_PIVOT_WEIGHT = 0.3
"""The last pivot of each island aims at this multiple of mu for each entry of the island. It belongs to V itself, and
any move of V takes from it."""
LEAST_CENTRING = 0.1
"""The floor of Mehrotra's centring parameter. The step's quadratic errors allow no faster progress."""
ROOM = 3e-13
"""Each inequality is loosened by this share of the products in its forms, some thousand times their rounding error.
A thinner interior, such as that of a bus without load, would make Z too stiff to factorise."""

# The step

CORRECTIONS = 3
"""At most this many correctors share one factor. Each allows for the quadratic terms of the one before."""
CORRECTOR_REACH = 0.1
"""A corrector allows for those terms as far as the last one could go, and this much further."""
CORRECTOR_LOSS = 0.95
"""A corrector is dropped if its steps are shorter than this share of the last one's."""
STEP_FRACTION, DEFINITE_FRACTION = 0.9, 0.8
"""A step goes this fraction of the way to the boundary of the small cones, and of the definite matrices."""
LARGEST_MOVE = 0.5
"""No entry of R moves by more than this share of the guess's largest, beyond which the forms' slopes say nothing."""
BACKTRACKING, MOST_BACKTRACKS = 0.75, 30
"""A dual step that leaves Z indefinite is shortened by this factor, at most this often."""
POWER_ITERATIONS = 4
"""These find the direction in which Z has cut a step short. Near the boundary it stands out, so few are enough."""
LEAST_COMPLEMENTARITY = 3.0
"""R is then given this multiple of mu along that direction. The Newton step is blind where R has nothing, and without
this would keep running into the same boundary."""

# The linear system

RELATIVE_REGULARISATION = 3e-16
"""Each diagonal entry grows by this share of itself. More would hold back V, whose curvature is far below Z's."""
EQUATION_REGULARISATION = 1e-9
"""This is taken from each equation's diagonal entry."""
REGULARISATION_GROWTH, MOST_FACTORISATIONS = 5.0, 4
"""If rounding has spoilt a pivot, both grow by this factor for the rest of the solve, and the matrix is factorised
again, at most this often in one iteration."""
