"""The constants that tune the built-in solver. They bear on its speed and accuracy, and cannot make a bound false.

They are a module and not an object because kernels take them in when they are compiled.
"""

# When to stop (judge.py). An iterate's *error* is the larger of its infeasibility and its relative duality gap.

MOST_ITERATIONS = 150
"""The limit for a solve that keeps making progress without reaching its tolerance."""
ERROR_PROGRESS, BOUND_PROGRESS = 0.9, 0.1
"""An iteration makes progress if the error has fallen to the first share of what it was at the last progress, or if the
bound has since risen by the second share of its distance from the cost. The bound counts because it is what we want."""
PATIENCE_NEAR, PATIENCE_FAR = 6.0, 24.0
"""A solve has stalled after this many iterations without progress. Near the optimum, a stall loses only the last
digits. Far from it, giving up would lose the bound."""
NEAR_ERROR = 1e-2
"""Below this error a solve is near the optimum."""
ACCEPTABLE_ERROR = 1e-4
"""A solve that stops short of its tolerance, but within this error, still counts as converged."""
NEGLIGIBLE_GAIN = 0.005
"""A solve that is told of an ample bound also stops once it can gain no more than this share of the way there."""
CLEAR_RAY = 1e-9
"""Duals whose `Measures.ray` exceeds this prove infeasibility. It lies far above what rounding costs the verifier."""

# The step (method.py)

PREDICTOR_ERROR, CORRECTOR_ERROR = 1e-2, 1e-3
"""What the linear system's error may cost the bound, as a share of what the bound still lacks. The predictor only
guides the corrector, so it may be rougher."""
LEAST_CENTRING = 1e-3
"""The floor of Mehrotra's centring parameter, so that no step aims at the very boundary of the cones."""
RESIDUAL_LAG = 0.8
"""At 1 the residuals fall as fast as the gap, and at 0 as fast as they can. While they last, they widen an interior
that is too thin for the linear system to resolve, as it is under injection limits."""
STEP_FRACTION, STEP_FRACTION_GAIN = 0.9, 0.08
"""A step goes this fraction of the way to the boundary of the cones, plus the gain times its length: from 90 to 98 %.
A short step means a badly centred iterate, which is better kept away from the boundary."""
RUINED_ERROR = 2
"""A step is not taken if the linear system's error costs more than this multiple of what the bound lacks, plus the
distance from cost to bound. One such step can cost a nearly finished solve its last digits."""
REGULARISATION_GROWTH = 10.0
"""After each such step, all regularisation grows by this factor for the rest of the solve."""

# The linear system (newton.py)

RELATIVE_REGULARISATION = 1e-15
"""Each diagonal entry grows by this share of itself, which is about the size of its rounding error."""
VARIABLE_REGULARISATION = 1e-10
"""This is added to each variable's diagonal entry, so that its pivot is positive even if no cone holds it."""
EQUATION_REGULARISATION = 1e-3
"""This multiple of mu is taken from each equation's diagonal entry. More leaves the equations unmet, and less drowns
the cones' terms."""
LEAST_EQUATION_REGULARISATION, MOST_EQUATION_REGULARISATION = 1e-11, 1e-6
"""That amount is kept within these limits, since mu falls by many powers of ten."""
MOST_CORRECTIONS = 10
"""The limit on minimal-residual iterations in one solve of the system. Each takes a substitution, and keeps a step."""
LONGEST_ROW = 24
"""An inequality of more terms, such as a cutoff on the cost, gets a slack variable. It would else link them all."""

# Step lengths in Hermitian blocks (cones/hermitian.py)

BISECTIONS = 8
"""Doubling brackets the inverse of the longest step, and these bisections then find it to 0.4 %. That is well within
the 2 % by which every step stops short."""
LARGEST_INVERSE_STEP = 1e12
"""The doubling ends here, since it would never end for a block that rounding has taken out of its cone."""

# Lanes, threads and memory

LANES = 8
"""The objectives that are solved in step. Eight numbers fill one cache line, and one or two vector registers."""
WORTH_LANES = 3
"""Fewer objectives than this are solved one by one, since most lanes would idle."""
MOST_ENTRIES_IN_LANES = 4e6
"""A factor with more entries is solved in one lane. In eight it would take over 256 MB, and its fronts keep the vector
instructions busy by themselves."""
WORTH_THREADS = 1e6
"""With fewer multiplications in a product of all Hermitian blocks, only `Cones.linearise` uses several threads. The
other operations would be done before a second thread had started."""
WORTH_BLAS = 7
"""From this order on, BLAS multiplies Hermitian blocks. Below, our own loops do, which have no call to pay for."""
NUMBERS_PER_BATCH = 32
"""The entries of a Hermitian block that are assembled at once, times the lanes. A batch gives one lane loops that are
long enough for vector instructions."""
MOST_TERMS_CACHED = 300_000
"""The limit on the terms of all layouts that are remembered. They take some 200 bytes each."""
TERMS_PER_LAYOUT = 1000
"""Each layout counts this many terms more, so that tiny ones cannot pile up."""
