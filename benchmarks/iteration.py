"""One Lloyd iteration, beside one of KMeans from the same centres."""

from sklearn.cluster import KMeans

from afcec import AfCEC
from harness import beside, per_iteration, sheets

X = sheets(1_000_000)
centres = X[:16]
beside(
    "iteration, 1M x 3, 16 clusters / KMeans",
    lambda _: per_iteration(
        lambda n: AfCEC(16, method="lloyd", n_moves=0, init=centres, max_iter=n, tol=0), X
    ),
    lambda _: per_iteration(lambda n: KMeans(16, init=centres, max_iter=n, tol=0), X),
    "at most 3",
)
