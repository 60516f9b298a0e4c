"""The constants of the error control, each with its meaning and its justification.

That is a derivation, a source, or "trial": the value was found on the models in `experiments/`, and
`make random-models` measures the outcome on fresh ones. A constant marked "cost only" cannot make an error
bar false, since every plan is measured after it has run. Tolerances are root-mean-square errors.
"""

import math

# Sampling

SIGNIFICANT = 3.0
"""A mean is significant if it is this many standard errors from 0. With 16 replicates chance does that once
in 110 (Student's t), and a solve makes some tens of tests. A false alarm costs one refinement."""


def significance(tests: int) -> float:
    """The threshold `SIGNIFICANT` for the largest of n means, which chance takes to about √(2 ln n).

    The factor 1.2 allows for Student's heavier tails.
    """
    return max(SIGNIFICANT, 1.2 * math.sqrt(2 * math.log(tests)))


FEWEST_REPLICATES = 16
"""A standard error from n replicates is itself known to 1/√(2n - 2), which here is 18%."""
STOPPING_ALLOWANCE = 2.4
"""A standard error from n replicates is raised by the share 2.4/n. Stopping at the first small one selects
estimates that are too low. This is twice the 1.2/n by which Student's 97.5% point exceeds the normal one."""
MISSED_EVENT = 1.5
"""An event that n samples all miss can have probability 3/n, at 95% confidence. Half of it is the error."""
FLAT = 1e-3
"""A bounded function is flat on a sample if most of that spans less than this share of its range (trial)."""
FEWEST_EFFECTIVE = 100
"""Below this effective sample size, a skewed mean and its standard error are often both too low (trial)."""
ROUNDINGS = 2.0
"""A mean is taken to be off by this many roundings: one in its terms, and one in their compensated sum."""

# How the tolerance is shared out

ACCEPTED = 0.85
"""An estimate is accepted at this share of the tolerance: 1/1.18, since its error may be 18% low."""
AIM = 0.8
"""A plan aims at this share, a little below `ACCEPTED`, so that most plans are the last. Cost only."""
BIAS_SHARE = 0.55
"""Significant biases are refined until their sum is below this share. It is about `AIM`/√2, the even split of
the mean square between bias and variance (Giles, Operations Research 56, 2008). Cost only."""
SHARES = {"steps": 0.4, "iterations": 0.25, "burn-in": 0.25, "grid": 0.12, "resolution": 0.15}
"""A bias is refined once it exceeds its share of the tolerance. Cheaper biases get less. Cost only."""
ROUNDING_SHARE = 0.4
"""A tolerance is refused if rounding takes more than this share of it, and so most of `BIAS_SHARE`."""
ROUNDING_IS_KNOWN = 0.1
"""Rounding scales with the answer, so it is judged only once the error is below this share of the answer."""
BUDGET_STEP, BUDGET_LEAP = 1.25, 64
"""If a budget cannot buy the tolerance, the aim is relaxed by the first factor at a time, from no further
than the second below the present error. Cost only."""

# The bias of the time step. A "ratio" is the factor by which halving the step divides the bias: 2^order.

FEWEST_LEVELS = 3
"""Three step sizes give two changes, which is the least that shows an order."""
MOST_LEVELS, MOST_MULTILEVEL_LEVELS = 6, 4
"""The most levels in a hierarchy. They allow three extrapolations, or one if each is a multilevel run."""
LARGEST_RATIO = {1: 2.0, 2: 3.0, 3: 4.0, 4: 4.0}
"""By weak order, an upper bound on the ratio, applied even if the runs show a larger one. Above order one it
is well below 2^order, since coarse runs are seldom in the asymptotic regime (trial)."""
SMALLEST_RATIO = 1.03
"""Changes that do not shrink count as shrinking by this, so the bias is taken as 33 times the last."""
ORDER_SLACK = 1.3
"""An observed ratio within this factor of 2^order confirms the order. It is below √2, so that an order lower
by a half does not pass."""
HALF_ORDER_RATIO = 1.25 * ORDER_SLACK
"""Order ½ is confirmed by a ratio of at least 1.25. The usual slack would pass almost any."""
RATIO_AFTER_HALF = 1.7
"""Once a term of order ½ is removed, the rest is of order 1 but depends on where the steps fall (trial)."""

# Companion runs, which measure the other biases

FEWEST_PARTICLES = 256
"""The smallest system has two rows of Sobol points, so that each of its halves is a whole row."""
FEWEST_ON_A_MESH = 2048
"""With fewer on a mesh, self-interaction dominates a half system and looks like grid bias (trial)."""
COMPANION_STEPS = 8
"""A companion has at least this many steps, over the scheme's order, and is within three halvings of the
finest level. Its bias then changes little with the step (trial)."""
UNCOUPLED_SHRINKAGE = 8
"""If half systems cannot share the whole's noise, one system this many times smaller is run instead. The
difference is seven times the whole's O(1/N) bias."""
ITERATION_GROWTH, ITERATION_GAIN = 1.4, 16.0
"""A refinement multiplies the Picard iterations by the first. That adds about four before the averaged ones,
each of which at best halves the error under relaxation, which gives the second. Cost only."""
GRID_MISFIT = 0.1
"""The largest relative error of a first grid against the direct sum. Beyond it, two wrong grids may agree."""
UNSEEN_MISFIT, MISFIT_OVER_CHANGE = 0.005, 2.0
"""A misfit above the first must also show in the change to a coarser grid, which it may exceed by the second
factor. Where the kernel jumps, their squares are both proportional to the cell width, and about equal."""

# Signs that the steps do not resolve the equation

SMALL_MOVE = 0.25
"""A residual that moves a particle by less than this share of the law's width is a small perturbation on the
three finest levels, whose steps are up to four times as long."""
UNRESOLVED = 0.02
"""If the steps miss more than this share of the law's width, the effect may be nonlinear and has no bound."""
UNLIKE = 4.0
"""The noise has a thin layer where its variance is off by this factor from that at all four nodes of a step.
A coefficient that is monotone along the step, or that a cubic describes, does not do that."""
FEW_SWITCHES = 16
"""A coefficient with no more switches in time gets a knot on each, however small they seem. They may be large
in a part of the law that the scan does not visit. Cost only."""
MOTION_AS_WIDTH = 0.1
"""A law that has little spread counts as this wide, as a share of how far it travels. Cost only."""
FIRST_SCANNED, MOST_SCANNED, SCANNED_MOVE = 2**11, 2**17, 1e-3
"""A scan of the coefficients starts from the first number of even times, and ends by the second. It looks
closer where a cell's change would move the law by the third, in widths: a twentieth of `UNRESOLVED`."""
MOST_INTERVALS = 2**14
"""The most intervals between knots. With `FEWEST_LEVELS`, that makes `MOST_STEPS`."""
STATES_APART = 0.45
"""Two levels on one noise are unstable if their median distance is this share of the law's median absolute
deviation. Unrelated paths give √2, and stable ones tend to 0 (trial)."""
RUNAWAY = 4.0
"""A level whose mean is this many times the finest level's is unstable, and no mere bias (trial)."""
RARE, SHIFT_IN_A_TAIL = 0.02, 0.02
"""For an event rarer than the first, the law's spread may move with the step by no more than the second. A
normal tail of probability 1e-4 changes by a third when it does."""
SHIFT_IN_A_PATH = 0.025
"""The mean at earlier times may move with the step by this share of its range (trial)."""
PATIENT_STEPS = 1024
"""A fault that this many steps do not cure, although they resolve the drift, is taken to be the model's."""
STIFFNESS_QUANTILE = 0.75
"""The stiffness hλ is this quantile over particles and times. That leaves out a far tail, and a jump in the
drift, where λ has no bound."""
GATHERED, STAYS_GATHERED = 0.02, 0.6
"""Mass has gathered if more than the first share is in one step or cell, and more than the second share of
that remains in one a quarter the size. A density leaves a quarter; or, from a point start, a half."""
GATHERS_FURTHER = 1.25
"""A concentration that grows by this factor with four times the steps was scattered by the steps (trial)."""
WATCHED_STEPS, WATCHED_PARTICLES, WATCHED_NODE_STEPS = 4096, 4096, 2**23
"""These limit the runs, of some seconds each, that examine concentrated mass before it is called singular."""

# Signs that the systems are too small, or a grid too coarse, for something small in the law

SURELY = 4.0
"""A sign that may end in an infinite error must exceed chance by this factor: in standard errors, which
Student's t does once in 1,700, or in a variance of 16 systems, which χ² does less than once in 100,000."""
SURVEYED_STARTS = 2**22
"""So many numbers are drawn in search of a rare part of the initial law. They miss one of 1e-6 once in 66."""
FEWEST_OF_A_PART = 8
"""A system needs this many particles from a rare part of the law. Each half then lacks it once in 55, which
shows as their bias."""
SLIGHT_SHARE = 0.1
"""A rare part that adds less than this share of the tolerance to the observable is left alone."""
SCATTERED, SCATTER_OF_ROUNDING = 0.05, 256
"""Systems end in different laws if a distribution function varies by the first between them, which is three
times what 1,024 independent particles give, and over more than the second number of roundings."""
MOST_ON_SUSPICION = 2**32
"""The most particle steps, about half a minute, for a stage that tests such a sign on larger systems."""
FEWEST_IN_A_CLUSTER, DETACHED, MOST_CLUSTERS = 8, 2.0, 16
"""So many states outside a grid are a cluster if their median distance is so many median deviations.
An exponential tail has 1.44, and heavier ones less. A grid is moved to cover at most so many clusters."""
BULK = 4.0
"""The law's bulk reaches this many of a grid's scales, which is 6.6 standard deviations of a normal law."""
UNSEEN_DETAIL = 1e-3
"""Structure within cells counts from this share of m's mean square, and only if it exceeds that between one
cell and four. A jump in the law or in f gives a third of the latter, and a smooth law far less."""
MOST_OF_DETAIL = 0.75
"""The next grid has cells as narrow as the windows that show this share of that structure. Cost only."""

# Walls, and edges at which the noise vanishes

STEP_AT_WALLS = 0.125
"""The finest step is at most this share of the time to cross between walls, or to be absorbed from the start.
The bias from crossing falls faster than any power of the step, and is small from a quarter on. Extrapolation
takes in the next level's too, whose steps are twice as long."""
CROSSING_QUANTILE, STOPPING_QUANTILE = 0.98, 0.75
"""These rates are quantiles over a pilot's particles. The first omits the last two of 128. The second
leaves out the edge of an initial law that reaches up to a wall, where the rate has no bound (trial)."""
MOST_OCTAVES = 48
"""Steps that grow with t start at most this many halvings below the first knot, which float32 can square."""
LAYER_DEVIATIONS = 2.0
"""Two states are one step apart within this many standard deviations of a step's noise at either. For the
noise c√x that covers Euler's steps below 0, which are c²hZ²/4 at most, unless the normal Z is beyond it."""
VANISHED = 0.01
"""The noise vanishes at an edge if its variance there is below this share of the largest in the layer. An
edge is found to a millionth of the layer, so this sees the noise x^γ for any γ above 1/6."""
LEAST_PUSH = 1e-4
"""The drift at an edge is not 0 if it moves a particle by this share of the layer in a step. One that does
vanish there moves it by a millionth, times hλ."""
WIDER_LAYER = 64
"""If steps this much longer would put none of a sample in a layer, no more are drawn to find one (trial)."""

# The long run

FIRST_RELAXATIONS = 14.6
"""The first run lasts this many of the model's time scales, so a transient is below 1e-3 in its second half.
A round number would record a periodic model always at one phase. Cost only."""
STIRRED = 3.0
"""A cloud is stirred once its squared moves add up to this many times twice its variance. Free Brownian
motion gives 1, or 2 beside a wall; an Ornstein-Uhlenbeck process gives about λT. Cost only."""
UNRELATED = 0.75
"""Values are unrelated if their squared difference is this share of twice their variance. Cost only."""
LONGEST_SEARCH = 2**11
"""The search for a stationary state gives up at this many steps on the coarsest level, each about one time
scale, unless an end is in sight."""
STEPS_THAT_ROUND = 2**13
"""So long a run sums its steps by Kahan's rule at once, since it would be dear to repeat. Cost only."""
MOST_DOUBLINGS = 40
"""The most doublings of the first run's length. While the motion is free, they cost no further steps."""
RELAXATIONS = 5.0
"""A run lasts at least this many of the slowest relaxation times. What is left of such a mode in the second
half is then 0.23 of the change since a run half as long, of which the burn-in's bias counts at least 0.25;
and it is 0.9 of the change from the third quarter to the last."""
TESTS_OF_A_TREND = 256
"""Each entry is tested as if it were one of this many, which takes 4 standard errors or more. A false alarm
here makes all further runs longer, and a solve tests each entry in several ways at each stage."""
ROUNDINGS_IN_A_TREND = 64
"""A change of this many roundings may be rounding, which builds up over the steps (trial)."""
STILL_TO_GO = 0.02
"""The state has settled if it has less than this share of its range to go. What that does to the answer is
then nearly linear, so the answer's own trend measures it."""
NUDGE = 1 / 16
"""A twin starts this share of the law's width away: in the linear regime, yet well above rounding."""
FORGOTTEN, SLOWEST_FORGETTING = 0.01, 0.4
"""A nudge is forgotten below the first share of its peak, if it still falls as fast as t^-p for the second p.
That admits t^-½, the slowest power at which diffusion forgets, which no length of run would make faster."""
CUT_SHORT = 0.25
"""A sine's root mean square over any two windows of half a period or more differs by less than this share."""
HEAT = 4.0
"""Noise this many times as strong takes a barrier of e^-80 down to e^-5, which some particles then cross."""
FELT = 1 / 64
"""The answer feels a disturbance if it changes by this share of the tolerance. One particle in 8 is moved,
and one in 8 of those to each scale."""
LEAPS = 3
"""If the observable is constant on the sample, particles are displaced in this many trials, by up to 256³
times the distance that they have gone."""
FURTHER_TREND = 16.0
"""A coefficient that nears its limit as t^-p has about 3/p times its change from the third quarter to the
last still to go. This admits p down to 0.2, and more is taken as a new change."""
TURNS = 4
"""An answer is said to oscillate only once it has been seen to go through two periods."""
LEAST_DOUBLING_GAIN = 8.0
"""A doubling is expected to divide the burn-in's bias by at least this. Cost only."""

# Planning. All of it is cost only.

LARGEST_LEAP, LEAP_AND_LOOK = 32, 8
"""A stage multiplies the particles by at most the first. A goal further off rests on rough variances, so the
stage stops short of it by the second factor, which also limits the growth of the replicates."""
LEVEL_SHARES = (0.35, 0.6)
"""A new finest level has between these shares of the particles of the last: 2^-(1 + β)/2, for a variance
rate β from 2 down to ½ (Giles, 2008)."""
COMPILATIONS = {2**15: 2.0**24, 2**18: 2.0**29, 2**21: 2.0**31}
"""A cloud above each of these sizes needs another program. This is its price, in particle steps (trial)."""

# Limits

MOST_STEPS = 2**16
"""In float32 a time step is then still known to 1%."""
MOST_PARTICLES, MOST_WORDS = 2**22, 2**26
"""The most particles and stored numbers in one replicate, which then holds at most 256 MB in float32."""
MOST_ITERATIONS = 128
"""The compiled Picard iteration has room for this many."""
LEAST_WORK = 2**26
"""So many particle steps, about half a second, may go to resolving the equation whatever the budget."""
PATIENT_WORK = 2**30
"""The most particle steps in one run that may go to enlarging a small effective sample."""
ABSURD_COST, SURE_OF_FORECAST = 1e13, 1e8
"""Without a budget, a forecast above the first, which is days on a CPU, is refused. It must rest on the
second in work done, or on as much less as it is beyond ten times the first."""

# The density engine

ITERATION_RESIDUAL = 1e-8
"""A stage is solved to this share of the change that it makes. The changes add up to a few times the mass."""
MESH_ROUNDING = 1e-13
"""The share of an answer that rounding may take in float64, as √(steps) roundings over 2^16 steps would."""
LOST_MASS, TRIMMED_MASS = 1e-14, 1e-18
"""A domain is widened if it loses more than the first, and cut back to where the second lies beyond it. Both
are weighted by what that mass does to the observable. A normal tail needs only 9 deviations for this."""
SMALLEST_MEAN = 1e-30
"""With no absolute tolerance, the smallest expectation for whose sake a tail is resolved. Cost only."""
UNRESOLVED_SHARE = 0.02
"""An equation is not resolved while this share of the law, of a kernel, or of a coefficient's integral is in
doubt. Below it, the effect on an answer is close to linear and can be estimated (trial)."""
LAW_RATIO, SAME_LAW = 1.2, 1e-5
"""The law itself must converge: each halving divides its change by the first, until that is below the second.
The slowest sound case is transport with no noise, whose ratio is √2."""
SINGULAR_GROWTH = 3.0
"""A mean field is taken as infinite if two halvings multiply its peak by more. That of an atom or a cascade
grows by 4, and the integrable 1/√t of a point start by 2."""
SETTLED, STILL_SETTLED = 1e-10, 1e-7
"""A law has settled once its distribution function moves by less than the first in the last three quarters of
a run. On finer meshes, and under a frozen mean field, it must then stay within the second."""
LARGEST_MESH = 2**25
"""The most cells times steps in one run, which then takes some tens of seconds. Cost only."""
