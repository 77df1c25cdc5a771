"""Every tuned number of the starts, the descent and the search, with its reason.

They were set by the quality and the search benchmarks, as the least effort that keeps their optima.
"""

# Starts.

# When the number of clusters is to be found, successive starts have this many.
STARTING_COUNTS = 10, 3, 20
# The number of starts before a search, and in place of one.
STARTS_BEFORE_SEARCH, STARTS_ALONE = 1, 10
# A background starts with one point in this many, from all over the data.
BACKGROUND_STRIDE = 7
# A column that is this many times wider than another would hide it when points are compared by distance.
MOST_ASPECT = 30

# The sample that a large input is searched on: this many rows, or more for many large clusters.
SAMPLE_ROWS, SAMPLE_ROWS_PER_COEFFICIENT = 8000, 10
# A proposal costs the square of the coefficients, so past this many a sample's search gets less credit.
AFFORDABLE_COEFFICIENTS = 26
# The rows for regressions, which model less. With groups it holds at least this many of them.
CURVE_SAMPLE_ROWS, SAMPLE_GROUPS = 2500, 400

# Stand-ins freeze a nonlinear family at the shapes that suit this many regions, which hold from this share of
# this many rows up to all of them. The search that follows theirs starts with this share of its budget,
# if the number of clusters is given and if not.
FROZEN_SHAPES, LEAST_REGION, PILOT_ROWS = 12, 0.08, 300
EFFORT_AFTER_STAND_INS = 0.15, 0.5

# Descent.

# With more points to a parameter, one point hardly moves a fit, and Hartigan's moves gain nothing.
HARTIGAN_POINTS_PER_PARAMETER = 40
# A descent creeps at its end, so only the winner of a search is taken past this tolerance, in nats a point.
ROUGH_TOL = 1e-4
# On trial, a cluster that changes little keeps its candidate, unless moments price no more than these.
FEW_CANDIDATES = 4

# With more rows, the general path fits one cluster at a time.
PARALLEL_ROWS = 250_000
# A cluster with only this many points beyond its coefficients is taken for luck.
SPARE_POINTS = 5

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


# The budget.

# In proposals: what all clusters share, and what each has besides. Without moments they cost far more.
CREDIT, CREDIT_WITHOUT_MOMENTS = (36, 2), (24, 4)
# What each cluster has besides while their number is being found, as more kinds of move apply.
COUNTING_CREDIT = 4
# For each cluster that is allowed, free and unused. What optima remain then lie behind plateaus.
SPARE_CREDIT = 40
# What a background has, and what the clusters share for a second look at a large input.
BACKGROUND_CREDIT, GLANCE_CREDIT = 24, 6
# A gain counts in full from this many nats, and this many a point. The clusters that it changed by this
# share of their points then get this share of their credit back.
FULL_GAIN, NOTABLE_CHANGE, RENEWAL = (10, 1e-3), 0.2, 0.7
# A move starts as if it had won half of one in this many tries, and its record fades by this at each try.
PRIOR_TRIES, MEMORY = 3, 0.95
# Moves start equally promising, but for these: a regroup with room for more clusters and without, a merge
# where clusters are free, and a swap of regressions' tails. A dear move's tries count this many times.
REGROUP_HOPE, FREE_MERGE_HOPE, CURVE_SWAP_HOPE = (3, 10), 0.25, 5
DEAR_WORK = 6
# A trial is dropped if this many more iterations like its last would leave it behind by the slack, in nats.
LOOK_AHEAD, SLACK = 25, 150.0
# In nats a point: a smaller gain may be rounding.
LEAST_GAIN = 1e-6
# The user is told if too small a cluster would gain this many nats, and this many a point.
BLOCKED_GAIN = 50, 0.002
# So many of the trials that had such a cluster are tried again on the result.
TEMPTATIONS = 2

# The moves.

# The mean rank of the pair that is merged, from the cheapest, and the mean number of joins in a merge.
MERGE_RANK, MEAN_JOINS = 0.7, 2.5
# The least share of a cluster that a cut sets apart, and the chance that it runs along the curve.
LEAST_PART, ALONG_CHANCE = 0.25, 0.35
# The most pieces of a shatter. The range of the clusters in a neighbourhood, whose upper end is excluded.
MOST_PIECES, NEIGHBOURS = 20, (3, 7)
# A cluster is extended to the points within this many of its mean absolute residuals.
EXTEND_REACH = 2.5
# The iterations for which new clusters settle before any are merged.
SETTLING_ITERATIONS = 4

# The sketches of one seed, if they have a fixed basis and if not, and how many of them are refined.
SKETCHES, SLOW_SKETCHES, REFINED_SKETCHES = 128, 48, 6
# They are drawn from a pool of points, which are at most this many nats better explained than a bad one.
POOL_MARGIN, LEAST_POOL, MOST_POOL = 1.5, 100, 8000
# They are first judged on this many of those, by slabs whose counts grow by this factor.
SKETCH_ROWS, SLAB_GROWTH = 256, 1.7
# In nats: what a proposal must promise before it is tried on all the rows of a large input.
WORTH_A_LARGE_TRIAL = 30
# A sample of neighbours is the nearest one in about this many random points.
NEAR_DRAWS = 12
