"""Changes to a partition that are too large for single points to make."""

from collections.abc import Callable
from functools import cached_property
from itertools import islice
from typing import Any, Generic

import numpy as np

from afcec._arrays import Array, Indices, Mask
from afcec.engine.search.cuts import best_cut, core, crossings, stretches
from afcec.engine.search.hypotheses import consensus
from afcec.engine.seeding import nearest_centre, spread_centres, squared_distances
from afcec.engine.steps.lloyd import lloyd
from afcec.engine.storage.partition import L

# A method of `Proposer`. It edits a trial about the cluster in one slot, and says whether it could.
Move = Callable[[Any, Any, int], bool]

# Before they are tried, moves are equally promising, but for these.
_REGROUP_PRIOR = 3
_REGROUP_PRIOR_WITHOUT_ROOM = 10
_MERGE_PRIOR_IF_CLUSTERS_ARE_FREE = 0.25
_UNCROSS_PRIOR = 5

# With moments and no more candidates than these, a trial can afford to try them all at each refit.
_FEW_CANDIDATES = 4
# The iterations for which new clusters settle before any are merged.
_SETTLING_ITERATIONS = 4
# The mean rank of the pair that is merged, from the cheapest.
_MERGE_RANK = 0.7
# The mean number of clusters that a merge absorbs.
_MEAN_JOINS = 2.5
# In nats a point: joins that lose more have gone beyond the pieces of one blob.
_HOPELESS_RISE = 0.1
# The least share of a cluster that a split sets apart.
_LEAST_PART = 0.25
# The chance that a split runs along the curve, and not across it.
_ALONG_CHANCE = 0.35
# In nats: a cut between modes that gains less, as by chance in a stroke of ink, is not worth a trial.
_LEAST_MODE_GAIN = 5
# The most pieces of a shatter.
_MOST_PIECES = 20
# The number of clusters that are regrouped together.
_FEWEST_NEIGHBOURS = 3
_MOST_NEIGHBOURS = 6
# A cluster is extended to the points within this many of its mean absolute residuals.
_EXTEND_REACH = 2.5
# In nats a point: about what a fitted window gains over the round one that RANSAC assumes.
_WINDOW_GAIN = 2.0


class Proposer(Generic[L]):
    """Makes random variations on one partition."""

    def __init__(self, partition: L, max_clusters: int, rng: np.random.Generator) -> None:
        self.partition, self.max_clusters, self.rng = partition, max_clusters, rng
        self.problem, self.clusters = partition.problem, partition.clusters()
        self._may_cut = "split" in self.problem.policy.moves
        self._tried = set[int]()

    def priors(self, slot: int) -> dict[Move, float]:
        """The moves that apply about a slot, and how promising each is before any has been tried."""
        problem, has_moments = self.problem, self.partition.has_moments
        if slot < problem.n_background:
            return (
                {}
                if problem.policy.is_proposed
                else {Proposer.ransac if problem.generators else Proposer.seed: 1}
            )
        room = self.max_clusters - len(self.clusters)
        has_pair = len(self.clusters) > 1
        has_company = has_pair or problem.n_background > 0
        clusters_cost = problem.counts_clusters or problem.n_background > 0
        regroup_prior = _REGROUP_PRIOR if room else _REGROUP_PRIOR_WITHOUT_ROOM
        # For each move: whether it applies, and its prior.
        table: dict[Move, tuple[object, float]] = {
            Proposer.ransac: (problem.generators and (room or has_company), 1),
            Proposer.split: (room > 0, 1),
            Proposer.shatter: (room > 1, 1),
            Proposer.merge: (has_pair, 1 if clusters_cost else _MERGE_PRIOR_IF_CLUSTERS_ARE_FREE),
            Proposer.dissolve: (has_company and clusters_cost, 1),
            Proposer.release: (problem.n_background, 1),
            Proposer.extend: (has_company and (problem.n_background or not has_moments), 1),
            Proposer.swap_tails: (has_pair, 1),
            Proposer.uncross: (has_pair and problem.is_flexible, _UNCROSS_PRIOR),
            Proposer.resplit: (has_pair, 1),
            Proposer.regroup: (has_pair, regroup_prior if has_moments else 1),
            Proposer.exchange: (has_pair and not problem.has_free_slots, 1),
            Proposer.ransac_within: (room > 0, 1),
            Proposer.restart: (problem.n_background, 1),
        }
        factors = {getattr(Proposer, name): factor for name, factor in problem.policy.moves.items()}
        priors = {
            move: prior * factors[move]
            for move, (applies, prior) in table.items()
            if applies and move in factors
        }
        if Proposer.uncross in priors:  # Where curves may cross often, a single swap is as promising.
            priors[Proposer.swap_tails] = priors[Proposer.uncross]
        return priors

    def propose(self, move: Move, slot: int) -> L | None:
        """A fitted copy of the partition after a move, or None if that does not apply."""
        trial = self.partition.copy()
        trial.approximate = not trial.has_moments or len(self.problem.candidates) > _FEW_CANDIDATES
        if not move(self, trial, slot) or self._is_repeat(trial):
            return None
        trial.refit()
        return trial

    def _is_repeat(self, trial: L) -> bool:
        """Whether this trial has been made of the partition before. With moments it is not worth asking."""
        if trial.has_moments or len(self.clusters) >= self.max_clusters:  # Making room is random.
            return False
        key = hash(trial.labels.tobytes())
        is_repeat = key in self._tried
        self._tried.add(key)
        return is_repeat

    def within_limits(self, trial: L) -> bool:
        """Bring a trial down to the clusters that are allowed. Returns whether that could be done."""
        if len(trial.clusters()) > self.max_clusters and not self._shrink(trial, self.max_clusters):
            return False
        return self.problem.has_free_slots or self._return_to_tied_slots(trial)

    # Moves that add clusters.

    def ransac(self, trial: L, slot: int) -> bool:
        """Start a cluster along a shape through some of the points that are explained worst."""
        return self._start_on_shape(trial, self._point_costs, None)

    def ransac_within(self, trial: L, slot: int) -> bool:
        """Set apart those of a cluster's own points that lie on a thinner shape."""
        # RANSAC knows nothing of the window that these points now enjoy, so their costs are raised.
        costs = self._point_costs + self.rng.exponential(_WINDOW_GAIN)
        return self._start_on_shape(trial, costs, trial.members(slot))

    def seed(self, trial: L, slot: int) -> bool:
        """Where no candidate makes hypotheses: start a cluster on a neighbourhood of random size."""
        n, least = len(self._points), self.problem.min_size / self.problem.total_weight
        most = max(0.5 / (len(self.clusters) + 1), least)
        count = int(n * least * (most / least) ** self.rng.random()) + 2
        return _set_apart(trial, np.arange(n), self._distances_from(slot), count)

    def split_modes(self, trial: L, slot: int) -> bool:
        """Split a cluster between the modes of its residuals or, if there is room, at every gap along it."""
        rows, least = trial.members(slot), 2 * self.problem.simplest.min_size
        if len(rows) < 2 * least or self.max_clusters == 1:
            return False
        gain, side = best_cut(residuals := self._residuals(slot, rows), least)
        parts = [rows[side]] if gain * len(rows) > _LEAST_MODE_GAIN and not side.all() else []
        if not parts and len(self.clusters) < self.max_clusters and self.problem.policy.is_local:
            columns = (self.problem.X[rows] / self.problem.units).T
            parts = [rows[part] for part in stretches(columns[np.ptp(columns, axis=1).argmax()], least)[1:]]
        if self.problem.groups is not None and len(self.clusters) < self.max_clusters:
            # Several kinds in a row gain little from one cut.
            layers = max((stretches(column, least) for column in residuals.T), key=len)
            parts = [rows[layer] for layer in layers[1:]] if len(layers) > 2 else parts
        for part in parts:
            trial.move(part)
        return bool(parts)

    def split(self, trial: L, slot: int) -> bool:
        """Cut a cluster in two, across its curve or along it."""
        if self.problem.policy.is_local and self.rng.random() > _ALONG_CHANCE:
            return self._cut_across(trial, slot)
        if len(rows := trial.members(slot)) < 2:
            return False
        residuals = self._residuals(slot, rows)
        order = residuals @ self.rng.standard_normal(residuals.shape[1])
        choice = self.rng.random()
        if choice < 1 / 3:  # A sharp core, and what lies about it.
            order = np.abs(order)
        elif choice < 2 / 3:  # Two curves that cross change sides there.
            crossing = rows[self._below(len(rows))]
            order *= np.where(self._beyond(rows, crossing), -1, 1)
        return _set_apart(trial, rows, order, self._part_of(rows))

    def shatter(self, trial: L, slot: int) -> bool:
        """Cut a cluster into several, by place or in layers. Halving a row of like things gains nothing."""
        rows, room = trial.members(slot), self.max_clusters - len(self.clusters) + 1
        most = min(_MOST_PIECES, len(rows) // (2 * self.problem.min_points), room)
        if most < 3:
            return False
        count = int(3 * ((most + 1) / 3) ** self.rng.random())
        is_layered = not self.problem.policy.is_local or self.rng.random() < _ALONG_CHANCE
        points = self._residuals(slot, rows) if is_layered else self._points[rows]
        parts = nearest_centre(points, spread_centres(points, self.problem.weights[rows], count, self.rng))
        for part in np.unique(parts)[1:]:
            trial.move(rows[parts == part])
        return True

    # Moves that remove clusters.

    def merge(self, trial: L, slot: int) -> bool:
        """Join a cluster with a close rival, or several. A blob in four pieces gains little from one join."""
        kept, *others = self._pair_of(slot)
        for _ in range(min(self.rng.geometric(1 / _MEAN_JOINS), len(self.clusters) - 1) - 1):
            is_in = np.isin(self._pairs, [kept, *others])
            others += self._pairs[~is_in & is_in[:, ::-1]][:1].tolist()
        for other in others:
            trial.move(trial.members(other), kept)
        return True

    def agglomerate(self, trial: L, slot: int) -> bool:
        """Cut the clusters' single-linkage tree at its least objective. A blob may be in many pieces."""
        path, roots = trial.copy(), {cluster: cluster for cluster in self.clusters.tolist()}
        least, best = path.objective, None
        for pair in self._pairs.tolist():
            kept, other = (roots[cluster] for cluster in pair)
            if kept != other:
                roots = {cluster: kept if root == other else root for cluster, root in roots.items()}
                path.move(path.members(other), kept)
                path.refit()
                if path.objective < least:
                    least, best = path.objective, roots
                elif path.objective > least + _HOPELESS_RISE:
                    break
        for cluster, root in (best or {}).items():
            if root != cluster:
                trial.move(trial.members(cluster), root)
        return best is not None

    def dissolve(self, trial: L, slot: int) -> bool:
        """Hand a cluster's points to the others."""
        if can := trial.can_dissolve(slot):
            trial.dissolve(slot)
        return can

    # Moves that keep their number.

    def release(self, trial: L, slot: int) -> bool:
        """Give the background every point that it would explain nearly as well, if it had them all."""
        entropy = self.problem.empty_backgrounds()[0].entropy
        trial.move(np.flatnonzero(self._point_costs > entropy - self.rng.exponential()), 0)
        return True

    def restart(self, trial: L, slot: int) -> bool:
        """Fit a cluster afresh to its core, and give the background the rest. Clutter can hide a shape."""
        rows = trial.members(slot)
        if (count := self._part_of(rows)) < 2 * self.problem.min_points:
            return False
        trial.move(rows[core(self._points[rows], count)])
        trial.move(trial.members(slot), 0)
        return True

    def extend(self, trial: L, slot: int) -> bool:
        """Give a cluster the points along its curve, however far beyond its own they lie."""
        across = np.abs(self._residuals(slot, np.arange(len(self._points)))).sum(axis=1)
        own = across[trial.members(slot)]
        rows = np.flatnonzero((across * len(own) < _EXTEND_REACH * own.sum()) & (trial.labels != slot))
        trial.move(rows, slot)
        # Any point gains much by leaving a background, but a few from other clusters do not pay for a trial.
        return len(rows) > (0 if self.problem.n_background else _LEAST_PART * len(own))

    def swap_tails(self, trial: L, slot: int) -> bool:
        """Let two curves exchange their points beyond a place where they come close."""
        a, b = self._pair_of(slot)
        if not len(rows := np.append(trial.members(a), trial.members(b))):
            return False
        from_both = sum(np.abs(self._residuals(cluster, rows)).sum(axis=1) for cluster in (a, b))
        rank = int(len(rows) * self.rng.random() ** 4)  # Mostly among the nearest.
        return _swap(trial, rows[self._beyond(rows, rows[np.argsort(from_both)[rank]])], a, b)

    def uncross(self, trial: L, slot: int) -> bool:
        """Swap tails wherever two curves cross. Between their envelopes, one swap alone gains nothing."""
        axis, X = self._below(self._points.shape[1]), self.problem.X[:, : len(self.problem.feature_names)]
        distances = np.abs(self._residuals(slot, np.arange(len(X)))).sum(axis=1)
        others = [other for other in self._nearest(distances) if other != slot][:_FEWEST_NEIGHBOURS]
        for other in self.rng.permutation(others).tolist():
            rows = np.append(trial.members(slot), trial.members(other))
            along, across = X[rows, axis], np.delete(X[rows], axis, axis=1)
            if len(places := crossings(along, across, trial.labels[rows] == slot, self.rng)):
                return _swap(trial, rows[places.searchsorted(along, side="right") % 2 == 1], slot, other)
        return False

    def resplit(self, trial: L, slot: int) -> bool:
        """Join two clusters, and split them anew."""
        kept, other = self._pair_of(slot)
        trial.move(trial.members(other), kept)
        return self.split(trial, kept) if self._may_cut else self.ransac_within(trial, kept)

    def regroup(self, trial: L, slot: int) -> bool:
        """Cut a few neighbouring clusters, let the pieces settle, and join them up in the best way."""
        nearest = self._nearest(self._distances_from(slot))
        for cluster in nearest[: self.rng.integers(_FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS + 1)]:
            self._cut_across(trial, cluster)
        trial.refit()
        # A slot that is free and costs nothing would otherwise stay empty, with two shapes in another.
        is_extra_free = len(self.clusters) < self.max_clusters and not self.problem.counts_clusters
        return self._shrink(trial, len(self.clusters) + is_extra_free)

    def exchange(self, trial: L, slot: int) -> bool:
        """Swap the points of two clusters, and so the candidates that they are tied to."""
        other = int(self.rng.choice(self.clusters[self.clusters != slot]))
        trial.move(self.partition.members(slot), other)
        trial.move(self.partition.members(other), slot)
        return True

    # Their parts.

    def _start_on_shape(self, trial: L, costs: Array, among: Indices | None) -> bool:
        if found := consensus(self.problem, costs, self.rng, among):
            trial.suggest(trial.move(found.rows), found.starts)
        return found is not None

    def _cut_across(self, trial: L, slot: int) -> bool:
        """Cut a cluster at right angles to the line between two of its points."""
        if len(rows := trial.members(slot)) < 2:
            return False
        columns = self._points.T.take(rows, axis=1)
        direction = columns[:, self._below(len(rows))] - columns[:, self._below(len(rows))]
        return _set_apart(trial, rows, direction @ columns, self._part_of(rows))

    def _shrink(self, trial: L, count: int) -> bool:
        """Let new clusters settle, and then make room for them by the cheapest merges."""
        for _ in islice(lloyd(trial, 0), _SETTLING_ITERATIONS):
            pass
        if (
            self.problem.n_background and not self._may_cut
        ):  # These are no halves of one cluster, to be joined again.
            while len(trial.clusters()) > count:
                trial.dissolve(trial.least_useful())
                trial.refit()
        while (excess := len(trial.clusters()) - count) > 0:
            pairs, merged = trial.merge_order()[: 2 * count + excess].tolist(), set[int]()
            # Pairs that share no cluster do not change one another's price.
            while pairs and len(merged) < 2 * excess:
                kept, other = pairs.pop(self._early(len(pairs)))
                trial.move(trial.members(other), kept)
                merged |= {kept, other}
                pairs = [pair for pair in pairs if merged.isdisjoint(pair)]
            trial.refit()
            if len(trial.clusters()) >= count + excess:
                return False
        return True

    def _return_to_tied_slots(self, trial: L) -> bool:
        """Move any cluster that lies beyond the tied slots into an empty one of those."""
        used, tied = trial.clusters(), range(self.problem.n_background, self.problem.n_tied)
        extra, free = used[used >= tied.stop], self.rng.permutation(np.setdiff1d(tied, used))
        for cluster, slot in zip(extra.tolist(), free.tolist(), strict=False):
            trial.move(trial.members(cluster), slot)
        trial.refit()
        return len(extra) <= len(free)

    def _pair_of(self, slot: int) -> list[int]:
        """A cluster and a close rival, with the one to keep first."""
        own = self._pairs[(self._pairs == slot).any(axis=1)]
        pairs = own if len(own) else self._pairs
        return pairs[self._early(len(pairs))].tolist()  # type: ignore[no-any-return]

    def _nearest(self, distances: Array) -> list[int]:
        """The clusters, in the order of the least distance among their points."""
        least = np.full(max(self.partition.labels.max(), self.clusters.max()) + 1, np.inf)
        np.minimum.at(least, self.partition.labels, distances)
        return self.clusters[least[self.clusters].argsort()].tolist()  # type: ignore[no-any-return]

    def _below(self, count: int) -> int:
        """A random whole number. This is several times quicker than `integers`."""
        return int(self.rng.random() * count)

    def _early(self, count: int) -> int:
        """One of the first few of so many ranks."""
        return int(self.rng.exponential(_MERGE_RANK)) % count

    def _part_of(self, rows: Indices) -> int:
        """A random size for one of two parts."""
        return int(len(rows) * (_LEAST_PART + self.rng.random() * (1 - 2 * _LEAST_PART)))

    def _residuals(self, slot: int, rows: Indices) -> Array:
        """A point where the cluster is undefined counts as far out."""
        with np.errstate(all="ignore"):
            return np.fmax(np.fmin(self.partition.residuals(slot, rows), 1e9), -1e9)

    def _beyond(self, rows: Indices, row: int) -> Mask:
        """Which of some points lie past one of them, along a random column."""
        column = self._points[:, self.rng.integers(self._points.shape[1])]
        return column[rows] > column[row]  # type: ignore[no-any-return]

    def _distances_from(self, slot: int) -> Array:
        """The squared distance of every point from a random one in a slot."""
        rows = self.partition.members(slot)
        row = rows[self._below(len(rows))] if len(rows) else self._below(len(self._points))
        return squared_distances(self._points, self._points[row])

    @property
    def _points(self) -> Array:
        return self.problem.scaled_points

    @cached_property
    def _pairs(self) -> Indices:
        return self.partition.merge_order()

    @cached_property
    def _point_costs(self) -> Array:
        return self.partition.point_costs()


def _set_apart(trial: L, rows: Indices, order: Array, count: int) -> bool:
    """Make a new cluster of the `count` rows that come first."""
    if not 0 < count < len(rows):
        return False
    trial.move(rows[order.argpartition(count)[:count]])
    return True


def _swap(trial: L, rows: Indices, a: int, b: int) -> bool:
    """Give each of some points of two clusters to the other."""
    is_in_a = trial.labels[rows] == a
    trial.move(rows[is_in_a], b)
    trial.move(rows[~is_in_a], a)
    return len(rows) > 0
