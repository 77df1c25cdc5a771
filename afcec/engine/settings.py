"""Every tuned number of the starts, the descent and the search, with its reason.

They were set by the quality benchmark, as the least effort that keeps its optima.
"""

# Starts.

# When the number of clusters is to be found, successive starts have this many.
STARTING_COUNTS = 10, 3, 20
# The number of starts before a search, and in place of one.
STARTS_BEFORE_SEARCH, STARTS_ALONE = 3, 10
# A background starts with one point in this many, from all over the data.
BACKGROUND_STRIDE = 7
# A column that is this many times wider than another would hide it when points are compared by distance.
MOST_ASPECT = 30

# The sample that a large input is searched on: this many rows, or more for many large clusters.
SAMPLE_ROWS, SAMPLE_ROWS_PER_COEFFICIENT = 8000, 20
# The same for regressions, which model less. With groups it holds at least this many of them.
CURVE_SAMPLE_ROWS, SAMPLE_GROUPS = 2500, 400

# Descent.

# With more points to a parameter, one point hardly moves a fit, and Hartigan's moves gain nothing.
HARTIGAN_POINTS_PER_PARAMETER = 40
# EM creeps, so only the winner is taken past this tolerance, in nats a point.
ROUGH_EM_TOL = 1e-4
# On trial, a cluster keeps its candidate unless its size changes by this share, or moments price few others.
SMALL_CHANGE, FEW_CANDIDATES = 0.3, 4

# A regression whose points are new to it takes this many steps, in each of these rounds of reweighting.
NEW_STEPS, NEW_ROUNDS = 4, 2
# One that is fitted from nothing sees this many points, and none whose claim is below this share.
FRESH_ROWS, FAINT_CLAIM = 500, 0.05
# A step that loses this many nats has overshot. A final fit that loses fewer than these a point is a tie.
OVERSHOOT, FINAL_TIE = 0.01, 1e-6
# The clusters that a law may have beyond those of the best law so far, until it has beaten that.
RIVAL_LAW_CLUSTERS = 2
# The most Newton steps that finish a fit. In nats: the gain that is worth one, and that counts as the peak.
NEWTON_STEPS, NEWTON_TOL, NEAR_PEAK = 10, 1e-7, 0.1


def has_changed_little(size: float, earlier_size: float) -> bool:
    """Whether a cluster on trial may keep its candidate. The kernels compile this too."""
    return abs(size - earlier_size) < SMALL_CHANGE * size


# The budget: how many proposals are made, as a base and a number for each cluster.

BUDGET = 45, 3
BUDGET_WHILE_COUNTING = 50, 10  # Each new number of clusters renews it.
BUDGET_WITHOUT_MOMENTS = 25, 3  # A proposal then costs a hundred times more.
BUDGET_FOR_CURVES = 16, 4  # Their proposals are informed.
# With few clusters one wrong pairing costs the most, so they share this budget, up to a limit.
SHARED_BUDGET, MOST_SHARED_BUDGET = 480, 120
# A gain of this many nats a point leaves at least this many proposals to follow it up.
LARGE_GAIN, BUDGET_AFTER_GAIN = 0.02, 25

# A trial is dropped if this many more iterations like its last would leave it behind by the slack, in nats.
LOOK_AHEAD, SLACK = 12, 20.0
# If most of the allowed clusters are unused, the optima that remain lie behind plateaus. A second round
# then gets more slack, and a multiple of the budget.
PATIENT_SLACK, PATIENT_BUDGET = 200.0, 3

# The odds of the moves, beside one for each kind of shrink and of swap.

GROW_ODDS, SHATTER_ODDS, RELEASE_ODDS, EXCHANGE_ODDS = 2, 2, 2, 3
# Regroup and retrace. Regrouping gains the most, but prices many merges, which only moments make cheap.
DEEP_ODDS, DEEP_ODDS_WITHOUT_MOMENTS = (6, 1), (1, 4)

# The moves themselves.

# A merge takes a pair at random from the cheap end. Its mean rank, for each cluster, and within a regroup.
MERGE_RANK, REGROUP_RANK = 0.4, 0.7
# The range of the share of a cluster that a cut sets apart.
CUT_SHARES = 0.25, 0.75
# A cut is by the residual's sign below the first chance, by its size below the second, and else by a plane.
CUT_CHANCES = 0.2, 0.35
# A release takes every point below the first chance, a cluster below the second, and else its furthest.
RELEASE_CHANCES = 0.2, 0.5
# The ranges of the pieces of a shatter, and of the clusters in a neighbourhood. The upper ends are excluded.
SHATTER_PIECES, NEIGHBOURS = (3, 9), (3, 5)
# The smallest seed, in least cluster sizes: it loses some points before it catches on.
LEAST_SEED = 1.3
# A cluster is extended to the points within this many of its mean absolute residuals.
EXTEND_REACH = 2
# A retraced curve starts from this many points for each coefficient.
RETRACE_POINTS = 12
# The iterations for which new pieces settle within one move.
SETTLING_ITERATIONS = 5

# A seed is the best of this many curves through minimal samples, of which the best few are refined.
SKETCHES, REFINED_SKETCHES = 48, 6
# They are judged on this many of the points that are explained worst, from at least this share of all.
SKETCH_ROWS, LEAST_POOL = 128, 0.05
