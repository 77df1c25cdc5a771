"""Each move of the search escapes a local optimum by itself, and each shortcut saves work."""

import attrs
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import afcec
from afcec import CEC, AfCEC
from afcec.datasets import make_parabolas
from afcec.engine.candidates.bent import Bent
from afcec.engine.search import hypotheses, loop
from afcec.engine.search.cuts import crossings
from afcec.engine.search.moves import Proposer
from afcec.engine.steps.descent import Strategy
from afcec.engine.storage.moments import LiftedPartition
from afcec.engine.storage.partition import Partition
from afcec.engine.storage.points import PointPartition
from afcec.regression import candidate
from afcec_families import Polynomial, Spline, Symbolic
from support import Slowly, arc, holds_for_seeds, scene

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def line(rng, slope, height, low=-1, high=1, n=100, noise=0.01):
    x = rng.uniform(low, high, n)
    return np.column_stack([x, rng.normal(slope * x + height, noise)])


def blobs(rng, *centres, n=60):
    return [rng.normal(centre, 1, (n, 2)) for centre in centres]


def clutter(rng, n=150):
    return rng.uniform(-1, 1, (n, 2))


def line_in_the_noise(rng):
    X, truth = scene(clutter(rng), line(rng, 0.5, 0), line(rng, -0.5, 0.3))
    return X, truth, AfCEC(2, family="linear", noise=True, init=np.where(truth == 1, 0, -1))


def thin_gaussian_in_the_noise(rng):
    X, truth, model = line_in_the_noise(rng)
    return X, truth, CEC(2, noise=True, init=model.init)


def blob_in_the_noise(rng):
    X, truth = scene(40 * clutter(rng, 60), *blobs(rng, (0, 0), (20, 20)))
    return X, truth, CEC(2, covariance_type="diag", noise=True, init=np.where(truth == 1, 0, -1))


def two_blobs_in_one(rng):
    X, truth = scene(*blobs(rng, (0, 0), (12, 0)))
    return X, truth, CEC(2, init=0 * truth)


def row_of_blobs_in_one(rng):
    X, truth = scene(*blobs(rng, *[(10 * i, 0) for i in range(8)]))
    return X, truth, CEC(init=0 * truth)


def layers_in_one(rng):
    X, truth = scene(line(rng, 0.3, 0), line(rng, 0.3, 0.2))
    return X, truth, AfCEC(2, family="linear", init=0 * truth)


def dashes_in_one(rng):
    X, truth = scene(*(line(rng, 1, 0, 10 * i, 10 * i + 1) for i in range(4)))
    return X, truth, AfCEC(4, family="linear", init=0 * truth)


def blob_in_two(rng):
    X, truth = scene(*blobs(rng, (0, 0), (20, 0)))
    return X, truth, CEC(init=np.where(X[:, 0] < 0, 2, truth))


def fat_line_that_holds_the_noise(rng):
    X, truth = scene(clutter(rng, 100), line(rng, 0, 0, n=200, noise=0.03))
    return X, truth, AfCEC(1, family="linear", noise=True, init=np.where(np.arange(300) < 1, -1, 0))


def far_dash_in_the_noise(rng):
    dashes = np.vstack([line(rng, 0.5, 0, low, low + 0.2, noise=0.002) for low in (-1, 0.8)])
    X, truth = scene(clutter(rng, 60), dashes)
    return X, truth, AfCEC(1, family="linear", noise=True, init=np.where((truth == 1) & (X[:, 0] < 0), 0, -1))


def envelopes(rng):
    X, truth = scene(line(rng, 1, 0), line(rng, -1, 0))
    return X, truth, AfCEC(2, family=Polynomial(6), dependent_axis=1, init=1 * (X[:, 1] > 0))


def envelopes_of_waves(rng):
    x = rng.uniform(0, 4 * np.pi, (2, 250))
    X, truth = scene(*np.dstack([x, rng.normal([[1], [-1]] * np.sin(2 * x), 0.04)]))
    return X, truth, AfCEC(2, family=Spline(33), dependent_axis=1, init=1 * (X[:, 1] > 0))


def layers_cut_across(rng):
    X, truth = scene(line(rng, 0.3, 0), line(rng, 0.3, 0.2))
    return X, truth, AfCEC(2, family="linear", init=1 * (X[:, 0] > 0))


def one_blob_in_two_and_two_in_one(rng):
    X, truth = scene(*blobs(rng, (0, 0), (40, 0), (40, 12)))
    return X, truth, CEC(3, init=np.where(truth, 2, X[:, 1] > 0))


def models_on_the_wrong_blobs(rng):
    X, truth = scene(rng.normal(0, 0.1, (60, 2)), rng.normal(30, 1, (60, 2)))
    return X, truth, CEC(2, covariance_type=[afcec.FixedRadius(2), afcec.FixedRadius(0.02)], init=truth)


TRAPS = [
    ("ransac", line_in_the_noise),
    ("ransac", thin_gaussian_in_the_noise),
    ("seed", blob_in_the_noise),
    ("split", two_blobs_in_one),
    ("split", layers_in_one),
    ("shatter", row_of_blobs_in_one),
    ("split_modes", layers_in_one),
    ("split_modes", dashes_in_one),
    ("merge", blob_in_two),
    ("dissolve", blob_in_two),
    ("release", fat_line_that_holds_the_noise),
    ("extend", far_dash_in_the_noise),
    ("swap_tails", envelopes),
    ("uncross", envelopes_of_waves),
    ("resplit", layers_cut_across),
    ("regroup", one_blob_in_two_and_two_in_one),
    ("exchange", models_on_the_wrong_blobs),
]


def allow_only(name, monkeypatch):
    """The move must still be one that the search would choose."""
    priors = Proposer.priors

    def filtered(self, slot):
        return {move: prior for move, prior in priors(self, slot).items() if move.__name__ == name}

    monkeypatch.setattr(Proposer, "priors", filtered)
    for unpriced in {"split_modes", "agglomerate"} - {name}:
        monkeypatch.setattr(Proposer, unpriced, lambda *_: False)


@pytest.mark.parametrize(("move", "trap"), TRAPS, ids=lambda value: getattr(value, "__name__", value))
def test_a_move_escapes_where_a_descent_does_not(move, trap, monkeypatch):
    X, truth, model = trap(np.random.default_rng(0))
    model.set_params(method="lloyd", random_state=0)
    stuck = model.set_params(n_moves=0).fit(X).bic(X)
    allow_only(move, monkeypatch)

    def escapes(seed):
        model.set_params(n_moves=60, random_state=seed).fit(X)
        return model.bic(X) < stuck - 10 and adjusted_rand_score(truth, model.labels_) > 0.7

    # A split parts layers only if its first cut runs between them, as about a third do.
    assert holds_for_seeds(escapes, *((2, 30) if (move, trap) == ("split", layers_in_one) else (4, 6)))


def first_proposer(model, X, monkeypatch):
    seen, priors = [], Proposer.priors
    monkeypatch.setattr(Proposer, "priors", lambda self, slot: seen.append(self) or {})
    monkeypatch.setattr(Proposer, "split_modes", lambda *_: False)
    model.set_params(n_moves=3, random_state=0).fit(X)
    monkeypatch.setattr(Proposer, "priors", priors)
    return seen[0]


def proposed_labels(proposer, move, count):
    trials = (proposer.propose(move, proposer.clusters[0]) for _ in range(count))
    return [trial.labels for trial in trials if trial]


@pytest.mark.slow
@pytest.mark.parametrize("second", [{"slope": -0.2}, {"slope": 0.2, "noise": 0.5}], ids=["crossing", "core"])
def test_a_split_proposes_a_crossing_and_a_sharp_core(second, monkeypatch):
    rng = np.random.default_rng(0)
    X, truth = scene(line(rng, 0.2, 0), line(rng, height=0, **second))
    model = AfCEC(2, family="linear", dependent_axis=1, init=0 * truth)
    proposals = proposed_labels(first_proposer(model, X, monkeypatch), Proposer.split, 1000)
    assert max(adjusted_rand_score(truth, labels) for labels in proposals) > 0.6


def test_a_merge_can_join_several_clusters(monkeypatch):
    X, truth = scene(*blobs(np.random.default_rng(0), (0, 0), (9, 0), (0, 9), (9, 9)))
    proposals = proposed_labels(first_proposer(CEC(4, init=truth), X, monkeypatch), Proposer.merge, 40)
    assert {len(set(labels)) for labels in proposals} == {1, 2, 3}


def test_a_search_ends_by_joining_all_the_pieces_of_a_blob(monkeypatch):
    rng = np.random.default_rng(0)
    X, truth = scene(rng.normal(0, [10, 1], (2000, 2)), *blobs(rng, (0, 30)))
    slices = np.where(truth, 0, 1 + np.digitize(X[:, 0], [-12, -6, -2, 2, 6, 12]))
    allow_only("agglomerate", monkeypatch)
    model = CEC(8, init=slices, n_moves=200, method="lloyd", random_state=0)
    assert adjusted_rand_score(truth, model.fit(X).labels_) == 1
    monkeypatch.setattr(Proposer, "agglomerate", lambda *_: False)
    assert model.fit(X).n_clusters_ > 4


def test_regrouping_fills_a_free_slot_only_if_it_costs_nothing(monkeypatch):
    X, truth = scene(*blobs(np.random.default_rng(0), (0, 0), (40, 0), (40, 12)))
    for count, most in (3, 3), (2, 2), ("auto", 2):
        proposer = first_proposer(CEC(count, init=np.minimum(truth, 1)), X, monkeypatch)
        assert max(len(set(labels)) for labels in proposed_labels(proposer, Proposer.regroup, 10)) == most


def test_only_curves_that_can_cross_often_are_uncrossed(monkeypatch):
    X, truth, _ = envelopes_of_waves(np.random.default_rng(0))
    for family, is_offered in ("quadratic", False), ("cubic", True):
        proposer = first_proposer(AfCEC(2, family=family, init=truth), X, monkeypatch)
        assert (Proposer.uncross in proposer.priors(0)) == is_offered


def test_crossings_are_found_between_envelopes_and_not_between_the_curves():
    X, truth, model = envelopes_of_waves(rng := np.random.default_rng(0))
    found = max((crossings(X[:, 0], X[:, 1:], model.init == 0, rng) for _ in range(10)), key=len)
    np.testing.assert_allclose(found[(found > 1) & (found < 12)], np.pi / 2 * np.arange(1, 8), atol=0.15)
    assert not len(crossings(X[:, 0], X[:, 1:], truth == 0, rng))


def test_a_stroke_of_even_width_is_seldom_cut_by_chance(monkeypatch):
    model = AfCEC(2, family="linear", init=np.zeros(60, int))
    strokes = np.random.default_rng(0).uniform(0, [1, 0.05], (20, 60, 2))
    proposers = [first_proposer(model, X, monkeypatch) for X in strokes]
    monkeypatch.undo()
    assert sum(len(proposed_labels(proposer, Proposer.split_modes, 1)) for proposer in proposers) < 10
    monkeypatch.setattr("afcec.engine.search.moves._LEAST_MODE_GAIN", 0)
    assert sum(len(proposed_labels(proposer, Proposer.split_modes, 1)) for proposer in proposers) > 15


def test_after_surrogates_each_cluster_is_extended_unless_there_is_little_to_gain(monkeypatch):
    outcomes, extend = [], Proposer.extend
    monkeypatch.setattr(Proposer, "priors", lambda *_: {})
    monkeypatch.setattr(Proposer, "extend", lambda *args: outcomes.append(extend(*args)) or outcomes[-1])
    X = np.vstack([arc(np.random.default_rng(0), centre, 1, angle=2) for centre in ([0, 0], [9, 0], [0, 9])])
    AfCEC(3, family="sphere", random_state=0).fit(X)
    assert outcomes == [False] * 3


def test_one_tiny_cluster_brings_hartigans_moves(monkeypatch):
    rng = np.random.default_rng(0)
    for size, is_tiny in (30, True), (100, False):
        X, truth = scene(*blobs(rng, (0, 0), n=1000), *blobs(rng, (20, 0), n=size))
        assert bool(calls(LiftedPartition, "sweep", CEC(2, init=truth), X)) == is_tiny


def test_ransac_draws_some_pools_and_samples_among_neighbours(monkeypatch):
    rng = np.random.default_rng(0)
    X = clutter(rng, 3000)
    problem = first_proposer(AfCEC(2, family="linear"), X, monkeypatch).problem
    spreads = [X[hypotheses._pool(problem, np.zeros(3000), rng)].std(axis=0).max() for _ in range(30)]
    assert min(spreads) < X.std() / 2 < max(spreads)
    samples = hypotheses._minimal_samples(problem, np.arange(3000), problem.generators[0], rng)
    lengths = np.array([np.linalg.norm(np.ptp(X[sample], axis=0)) for sample in samples])
    assert np.median(lengths[::2]) < np.median(lengths[1::2]) / 2


def calls(owner, method, model, X, seeds=range(3)):
    count, original = [], getattr(owner, method)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, method, lambda *args: count.append(1) or original(*args))
        for seed in seeds:
            model.set_params(random_state=seed).fit(X)
    return len(count)


def parabolas(**options):
    return AfCEC(3, random_state=0, **options), make_parabolas(300, n_curves=3, random_state=1)[0]


def decays():
    x = np.random.default_rng(0).uniform(0, 5, 200)
    y = np.random.default_rng(1).normal(np.repeat([5, 9], 100) * np.exp(-0.5 * x), 0.05)
    return AfCEC(2, family=Symbolic("y = a*exp(-k*x)"), random_state=0), np.column_stack([x, y])


def wide_blob():
    return AfCEC(2, dependent_axis=0, random_state=0), np.random.default_rng(0).normal(size=(17_000, 18))


SHORTCUTS = {
    "a hopeless trial is abandoned": (
        ("search.loop._LOOK_AHEAD", 1e300),
        (Partition, "refit"),
        lambda: parabolas(n_moves=60),
    ),
    "a trial keeps the candidate of a cluster that hardly changes": (
        ("storage.points.has_changed_little", lambda *_: False),
        (Bent, "fit"),
        lambda: parabolas(family=Slowly(afcec.get_family("quadratic")), n_moves=20),
    ),
    "an expensive move is tried less often": (
        ("search.loop._EXPENSIVE_MOVE_COST", 1),
        (Proposer, "ransac"),
        lambda: parabolas(n_moves=200),
    ),
    "surrogates are searched first": (
        ("fits.memory.surrogate_for", lambda *_: None),
        (PointPartition, "refit"),
        decays,
    ),
    "turned frames have surrogates": (
        ("candidates.tilted.Tilted.surrogates", lambda *_: []),
        (PointPartition, "refit"),
        lambda: parabolas(rotate=True),
    ),
    "manifolds have surrogates": (
        ("candidates.manifold.Manifold.surrogates", lambda *_: []),
        (PointPartition, "refit"),
        lambda: parabolas(family="sphere"),
    ),
    "many coefficients get fewer moves": (
        ("fits.memory._AFFORDABLE_COEFFICIENTS", 1000),
        (Proposer, "propose"),
        wide_blob,
    ),
}

# Circles do not suit these parabolas, so their cost has many optima that lie close together.
SEEDS_NEEDED = {"manifolds have surrogates": (2, 25)}


@pytest.mark.slow
@pytest.mark.parametrize("name", SHORTCUTS)
def test_a_shortcut_saves_work_and_keeps_the_optimum(name, monkeypatch):
    (target, switched_off), counted, make = SHORTCUTS[name]
    model, X = make()

    def saves_work_and_keeps_the_optimum(seed):
        work, cost = calls(*counted, model, X, [seed]), model.cost_
        with monkeypatch.context() as patch:
            patch.setattr(f"afcec.engine.{target}", switched_off)
            return work < 0.9 * calls(*counted, model, X, [seed]) and cost < model.cost_ + 0.01

    assert holds_for_seeds(saves_work_and_keeps_the_optimum, *SEEDS_NEEDED.get(name, (3, 7)))


def test_clusters_that_are_allowed_but_unused_prolong_the_search(monkeypatch):
    X = np.random.default_rng(0).normal(size=(300, 2))
    model = CEC(3, min_cluster_size=0.3, random_state=0)
    proposals = calls(Proposer, "propose", model, X)
    assert model.n_clusters_ < 3
    monkeypatch.setattr("afcec.engine.search.loop._UNUSED_CLUSTER_BUDGET", 0)
    assert proposals > 1.3 * calls(Proposer, "propose", model, X)


def test_a_cluster_has_more_budget_while_the_clusters_are_being_counted(monkeypatch):
    model, X = parabolas()
    proposals = calls(Proposer, "propose", model.set_params(n_clusters="auto"), X)
    monkeypatch.setattr("afcec.engine.search.loop._COUNTING_BUDGET", 0)
    assert proposals > calls(Proposer, "propose", model, X)


@pytest.mark.slow
def test_regrouping_is_tried_most_with_moments_and_never_after_surrogates():
    model, X = parabolas(n_moves=200)
    assert calls(Proposer, "regroup", model, X) > 2 * calls(Proposer, "resplit", model, X)
    with pytest.MonkeyPatch.context() as patch:
        storages, regroup = [], Proposer.regroup
        patch.setattr(Proposer, "regroup", lambda *args: storages.append(type(args[1])) or regroup(*args))
        model, X = decays()
        model.set_params(n_moves=100).fit(X)
    assert storages
    assert PointPartition not in storages


def test_the_general_path_first_merges_two_pieces_of_one_curve(monkeypatch):
    rng = np.random.default_rng(0)
    X, truth = scene(*(line(rng, slope, slope) for slope in range(6)), line(rng, 5, 5, 2, 4))
    model = AfCEC(7, family=Slowly(afcec.get_family("linear")), init=truth)
    assert set(first_proposer(model, X, monkeypatch).partition.merge_order()[0]) == {5, 6}


def test_a_cluster_that_changes_its_slot_keeps_its_budget(monkeypatch):
    X, truth = scene(*blobs(np.random.default_rng(0), (0, 0), (20, 0)))
    proposer = first_proposer(CEC(2, init=truth), X, monkeypatch)
    before, after = proposer.partition, proposer.partition.copy()
    for slot in 0, 1:
        after.move(after.members(slot), slot + 2)
    after.refit()
    budget = loop._Budget(before, proposer.rng, Strategy((2,), None, 2, "auto", None, 300, 0), False)
    remaining = budget.remaining
    budget.record(Proposer.regroup, before, after)
    assert budget.remaining == remaining


def test_the_budget_for_an_unused_cluster_goes_mostly_to_the_large_ones(monkeypatch):
    rng = np.random.default_rng(0)
    X, truth = scene(*blobs(rng, (0, 0)), *blobs(rng, (20, 0), n=180))
    partition = first_proposer(CEC(3, init=truth), X, monkeypatch).partition
    budget = loop._Budget(partition, rng, Strategy((3,), None, 3, "auto", None, 300, 0), False)._budgets
    assert budget[1] > 2 * budget[0]


def regression_work(monkeypatch):
    """The refits of a search for two lines, which it must find."""
    rng, refits, refit = np.random.default_rng(0), [], Partition.refit
    x, labels = rng.uniform(0, 10, 240), np.arange(240) // 120
    y = rng.normal(x + 5 * labels, 0.3)
    with monkeypatch.context() as patch:
        patch.setattr(Partition, "refit", lambda self: refits.append(1) or refit(self))
        for seed in range(3):
            model = afcec.RegressionMixture(errors="gaussian", random_state=seed)
            assert adjusted_rand_score(labels, model.fit(x, y).labels_) == 1
    return len(refits)


def test_a_regression_gives_up_its_trials_soon_and_repeats_none(monkeypatch):
    least = regression_work(monkeypatch)
    monkeypatch.setattr(Proposer, "_is_repeat", lambda *_: False)
    with_repeats = regression_work(monkeypatch)
    monkeypatch.setattr(candidate, "_POLICY", attrs.evolve(candidate._POLICY, slack=150))
    assert least < 0.97 * with_repeats < 0.8 * regression_work(monkeypatch)
