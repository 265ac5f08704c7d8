"""The tuned constants of step control, the active set and the solvers, each with its reason.

They come from benchmarks, and not from a derivation. Each stays only while a benchmark or a test is worse without it.
Those that choose a default grid are in case/defaults.py.

An *amplitude* is half the distance between the wells. A *tail length* is ε/√F″ at a well. A *reaction time* is ε²/M for
the default potential.
"""

# Step control

#: The default of time.tolerance, in amplitudes. It keeps the benchmarks' errors in time well below those in space.
#: `NEWTON_REMAINDER` holds as it stands at this tolerance, and scales with any other.
TOLERANCE = 1e-3
#: The next step aims at this share of the length that the error estimate allows, so that few are rejected.
SAFETY = 0.85
#: A rejected step shrinks to no less than this share, since the estimate of a large error is itself unreliable.
LEAST_STEP_RATIO = 0.1
#: A step whose solve has failed gives no error estimate, so it shrinks to this share.
FAILED_STEP_RATIO = 1 / 3
#: A step is rejected if an unstable mode asks for less than this share of it, even when its error is small.
REJECTING_STEP_RATIO = 0.4
#: By order, the most that a step may exceed the last. Multistep formulas become unstable if steps grow faster.
LARGEST_STEP_RATIOS = (3.0, 3.0, 2.2, 1.6, 1.3)
#: In a near tie, the higher order wins by this factor for each order. It follows a smooth pulse more closely.
HIGHER_ORDER_BONUS = 1.05
#: Adaptive steps keep to this share of a scheme's stability limit. At the limit itself, a field never comes to rest.
STABLE_SHARE = 0.9
#: A small unstable mode may err by this many tolerances of its own size in a step.
UNSTABLE_MODE_ALLOWANCE = 4.0
#: Beyond this Δt × decay rate, `midpoint` flips the increment's sign at each step instead of damping it.
RINGING_LIMIT = 4.0
#: The error at one place, such as a vanishing grain, may exceed the mean over the interfaces by the root of their
#: measure, and by this factor at most.
LOCAL_ALLOWANCE = 250.0
#: Such an error rejects a step only at this multiple of its allowance, since a grain vanishes without warning. Below
#: that, it only shortens the next step.
EVENT_ALLOWANCE = 3.0
#: In tolerances, the shift of the interfaces that a single Newton step may leave.
NEWTON_ALLOWANCE = 0.18
#: A step may miss this share of the change in a source or a boundary value between its ends.
MISSED_FORCING_SHARE = 0.1
#: A term is not followed while it can move u by at most this share of the tolerance, as in the far tails of a pulse.
FAINT_FORCING_SHARE = 1e-3
#: Seeds that reach less than this share of the band do not restart the steps, so that a rate of seeds stays cheap.
MINOR_SEEDS = 0.1
#: In ε. A seed may wait for later ones, to share their step, while the fastest interface would move this far.
WAITING_TRAVEL = 0.5

# Explicit stages

#: An adaptive step is cut to this many stages, beyond which rounding errors grow too much within it.
MOST_STAGES = 400
#: The stages stay stable if the reaction stiffens by this factor within a step.
REACTION_MARGIN = 1.3
#: In amplitudes. A fixed step with a larger error anywhere has gone wrong.
GROSS_ERROR = 0.5
#: While no cell rests, interfaces are near enough to pull at each other, and a ripple may choose which of them go. No
#: cheap test tells when, so a lattice with fewer nodes than this, whose passes cost little, keeps double precision.
FEWEST_CROWDED_SINGLE_NODES = 50_000
#: An implicit step on tiles costs about as much as this many stages. Stages cost as √Δt, so they lose in the end.
STAGES_PER_IMPLICIT_STEP = 120
#: Stages take over again only below this share of that count, so that the two methods do not alternate.
RETURN_TO_STAGES = 1 / 3
#: Implicit steps begin short, without a past. They get this many steps to lengthen before they are judged.
IMPLICIT_TRIAL_STEPS = 25
#: Implicit steps take ten times the memory, so a band with more unknowns than this keeps to the stages.
MOST_IMPLICIT_UNKNOWNS = 20_000_000

# The active set

#: The tail that resting cells cut off is this share of the step's tolerance, and at most `LARGEST_TAIL`.
TAIL_PER_TOLERANCE = 0.2
LARGEST_TAIL = 2e-4
#: A grain's tail is cut this many times higher. It hardly counts in the grain's volume, which goes by η².
GRAIN_TAIL_FACTOR = 25.0
#: Over a whole run, cut tails may hold an interface back by this many tolerances, in units of ε.
HELD_BACK_BY_TAILS = 100.0
#: Cells wake when the tail at the band's edge has grown by this factor, so that the band does not move at every step.
WAKING_GROWTH = 3.0
#: This share of the edge may wait until its tail has grown by the next factor again. A few fast fronts, as around a
#: vanishing grain, would otherwise move the whole band at every step, and a cut tail slows fast fronts least.
LATE_WAKING_SHARE = 0.01
LATE_WAKING_GROWTH = 1.8
#: A step is done again on a wider band if it leaves the edge with this many times the tail that wakes cells.
OUTRUN_TAIL = 4.5
#: Cells are put to rest once this share of the band can go, which repays building a new band.
WORTH_RESTING = 0.15
#: The same on a mesh with over `OVER_RESOLVED` nodes in a tail length, where the multigrid needs new matrices too.
WORTH_NEW_MATRICES = 0.6
OVER_RESOLVED = 3.0
#: In tail lengths, the margin of elements around the hot pieces.
MARGIN = 3.0
#: A tile rests below this share of the tail that wakes it, so that it does not wake again at once.
RESTING_HYSTERESIS = 0.5
#: Tiles are shared out anew when the busiest rank has this many times the mean.
DRIFTED_LOAD = 1.03

# The Newton step on the fine grid

#: The relative tolerance of its CG where the guess is already as near as the step's own error: in an adaptive step, and
#: in any later Newton step. It also serves for the conserving multiplier, which holds ∫u however rough its solve is.
ROUGH_TOLERANCE = 3e-2
#: That of an adaptive step with a consistent mass matrix, where Jacobi's norm hides more of the smooth errors that
#: move interfaces.
CONSISTENT_TOLERANCE = 3e-3
#: That of a fixed step, by the order of its guess. A better guess leaves less to solve for.
TOLERANCES_BY_GUESS = (1e-4, 1e-3, 3e-3)
#: A Newton step δ leaves a remainder of about δ² times the step's nonlinearity: min(1, Δt/ε²) in a fixed step, and
#: √(Δt/ε² × TOLERANCE/tolerance) in an adaptive one. Another follows while that is over this share of δ.
NEWTON_REMAINDER = 0.03
#: Another is taken only on the cells that need it, unless those are more than this share of the band.
LARGEST_PATCH = 0.25
#: Grains with η_i η_j below this are not coupled in the Jacobian, which changes a boundary's Newton step by under 1%.
WEAKEST_COUPLING = 0.06

# The line search of Anderson's iteration

#: While the functional's slope is still this share of the first, the step is stretched by `STRETCH`.
STILL_STEEP = 0.9
STRETCH = 3
#: A step that overshoots is cut to the secant's root, but to no less than this share of itself, as when the
#: residual there is huge or not finite.
LEAST_CUT = 0.1

# The coarse grid

#: The coarse step only predicts, so this relative tolerance is enough for its solve.
COARSE_TOLERANCE = 5e-3
#: A prediction is small if the fine equation need not be linearised again after it. Measured as a Newton step is, it
#: then leaves about a tenth of the remainder that is allowed.
SMALL_PREDICTION = NEWTON_REMAINDER / 3
#: After a small prediction, a fixed step's linear solve may leave this many times its tolerance. What is left is finer
#: than the coarse grid, and decays. In the benchmarks the field then errs about as much as under `extrapolated`.
SLACK_AFTER_PREDICTION = 3.0
#: A coarse solve is given up once its residual has not halved in this many iterations. At that rate it would cost more
#: than the Newton steps that it saves.
COARSE_PATIENCE = 10
#: `bigrid` warns when it has dropped most of its predictions, and at least this many: the first steps may be unusual.
TELLING_DROPS = 5
#: In reaction times. `auto` makes no coarse solve in a shorter first step, since that is nearly linear.
NEARLY_LINEAR_STEP = 0.2
#: Steps to go without the coarse grid when it has not paid. Each further failure multiplies the pause by the same.
COARSE_PAUSE = 4

# The multigrid. Its mass share is σ × (node spacing)², for the operator σM + A.

#: A preconditioner is kept while σ stays within this factor, which saves most set-ups.
SIGMA_SLACK = 2.0
#: Above this mass share, a lower level adds nothing.
MASS_DOMINATES = 0.5
#: Above this one, it does not repay its cost beside the fused CG's Jacobi step.
JACOBI_SUFFICES = 0.1
#: Above this one, a few Chebyshev sweeps solve the lower level. They cost about as much as a V-cycle, and need no
#: further levels.
SWEEPS_SUFFICE = 0.02
#: In reaction times. In longer steps CG's slowest modes are shifts of the interfaces, so the lower level is weighted by
#: the interfaces' shape.
LONG_STEP = 6.0
#: Away from the interfaces, that level keeps this share of their weight, so that its matrix stays regular.
BULK_WEIGHT = 0.003
#: It is set up again when the interfaces' shape 1 − u² has changed by this much anywhere.
STALE_INTERFACE_SHAPE = 0.5
#: By dimension, the most unknowns for which Cholesky beats iterating on a coarse level.
MOST_FACTORISED = {2: 2000, 3: 1000}
#: The same on any grid, where σM + A itself is solved to eight digits again and again.
MOST_FACTORISED_FOR_EXACT_SOLVES = {2: 200_000, 3: 20_000}
#: Algebraic multigrid takes the boxes' place if the smallest cell is this many times below the mean. Boxes of twice the
#: mean size would leave those cells to Jacobi alone.
GRADED_MESH = 4.0
