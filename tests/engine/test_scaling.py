"""Out of core and on Dask: the same answer as in memory."""

import os
import pickle
import signal
import sys
import tracemalloc

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from sklearn.metrics import adjusted_rand_score

import afcec
from afcec import CEC, AfCEC
from afcec.engine import sources
from afcec_families import Spline, Symbolic
from support import bent_blobs, run

X = bent_blobs(3, 3, 4, 150_000)[0]
X = X[X[:, 0].argsort()]  # sorted by place, as real files are
CENTRES = X[5000::25_000]


def from_centres(kind=AfCEC, **options):
    return kind(6, init=CENTRES, method="lloyd", min_cluster_size=0.08, **options)


@pytest.fixture(scope="module")
def in_memory():
    return from_centres().fit(X)


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


def assert_same(model, expected):
    np.testing.assert_array_equal(np.asarray(model.labels_), expected.labels_)
    assert model.cost_ == pytest.approx(expected.cost_, abs=1e-9)
    assert (model.path_, model.n_iter_) == ("moments", expected.n_iter_)


def unknown_chunks():
    padded = da.from_array(np.vstack([X, np.full((9, 3), np.nan)]), chunks=(50_000, 3))
    return padded[~da.isnan(padded[:, 0])]


@pytest.mark.slow
@pytest.mark.parametrize(
    "lazy",
    [da.from_array(X, chunks=((0, 7, 139_993, 0, 10_000), (1, 2))), unknown_chunks()],
    ids=["uneven and empty", "unknown"],
)
def test_any_chunking_gives_the_fit_in_memory(lazy, in_memory):
    model = from_centres().fit(lazy)
    assert in_memory.n_clusters_ < 6
    assert_same(model, in_memory)
    for result in model.labels_, model.predict(lazy), model.score_samples(lazy), model.predict_proba(lazy):
        assert dask.is_dask_collection(result)
    assert model.bic(lazy) == pytest.approx(in_memory.bic(X))
    np.testing.assert_allclose(model.predict_proba(lazy).compute(), in_memory.predict_proba(X), atol=1e-7)


def test_a_dataframe_with_weights_and_a_covariance_model():
    frame = pd.DataFrame(X, columns=["a", "b", "c"]).assign(w=np.random.default_rng(0).random(len(X)))
    lazy = dd.from_pandas(frame, npartitions=3)
    model = from_centres(CEC, covariance_type="diag", tol=1e-4).fit(
        lazy[["a", "b", "c"]], sample_weight=lazy["w"]
    )
    assert_same(model, from_centres(CEC, covariance_type="diag", tol=1e-4).fit(X, sample_weight=frame["w"]))
    assert list(model.feature_names_in_) == ["a", "b", "c"]


def test_the_search_samples_from_every_block():
    model = AfCEC(random_state=0).fit(da.from_array(X, chunks=(20_000, 3)))
    assert model.n_clusters_ == 4
    assert model.cost_ == pytest.approx(AfCEC(random_state=0).fit(X).cost_, abs=1e-4)


@pytest.mark.parametrize("family", [Spline(4), Symbolic("a*exp(b*x)")], ids=["spline", "nonlinear"])
def test_a_fit_that_cannot_be_summed_still_gets_its_exact_cost(family):
    rng = np.random.default_rng(0)
    u, curve = rng.uniform(0, 3, 120_000), np.arange(120_000) // 60_000
    points = np.column_stack([u, rng.normal(np.exp(u * np.where(curve, 0.5, -1)) + curve, 0.03)])
    model = AfCEC(2, family=family, init=curve, dependent_axis=1).fit(
        da.from_array(points, chunks=(50_000, 2))
    )
    joint = [
        np.log(w) + c.log_density(points) for w, c in zip(model.weights_, model.components_, strict=True)
    ]
    assert adjusted_rand_score(curve, model.labels_.compute()) == 1
    assert model.cost_ == pytest.approx(-np.max(joint, axis=0).mean(), abs=1e-9)


def test_bad_rows_are_found_in_any_block():
    spoiled = X.copy()
    spoiled[120_000, 1] = np.nan
    with pytest.raises(ValueError, match="NaN at row 120000"):
        AfCEC().fit(da.from_array(spoiled, chunks=(50_000, 3)))
    spoiled[120_000, 1] = 1e12
    with pytest.warns(UserWarning, match="1 point"):
        assert AfCEC(random_state=0).fit(da.from_array(spoiled, chunks=(50_000, 3))).n_clusters_ == 4


@pytest.mark.slow
def test_what_a_task_returns_does_not_grow_with_its_rows(monkeypatch):
    def largest_result(rows):
        sizes, original = [], sources._run

        def spy(parcel, *block):
            result = original(parcel, *block)
            if "_take" not in repr(parcel.open()):  # The sample is bounded, though not by each task.
                sizes.append(len(pickle.dumps(result)))
            return result

        with monkeypatch.context() as patch:
            patch.setattr(sources, "_run", spy)
            from_centres(tol=0.1).fit(
                da.from_array(X[np.random.default_rng(0).permutation(len(X))], chunks=(rows, 3))
            )
        return max(sizes)

    assert largest_result(150_000) <= largest_result(15_000) + 8 < 5000


@pytest.mark.slow
@pytest.mark.xdist_group("dask")
def test_killing_a_worker_does_not_change_the_result(client, in_memory):
    victim = next(iter(client.run(os.getpid).values()))

    def kill(progress):
        if progress.iteration == 2:
            os.kill(victim, signal.SIGKILL)

    assert_same(from_centres(callback=kill).fit(da.from_array(X, chunks=(40_000, 3))), in_memory)
    assert victim not in client.run(os.getpid).values()


@pytest.mark.xdist_group("dask")
def test_a_plugin_that_a_worker_lacks_is_explained(client, tmp_path, monkeypatch):
    source = "import afcec\nclass Local(afcec.FunctionFamily):\n    def basis(self, X):\n        return X\n"
    (tmp_path / "only_here.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match=r"only_here.*Install its plugin on every worker"):
        from_centres(family=__import__("only_here").Local()).fit(da.from_array(X, chunks=(50_000, 3)))
    del sys.modules["only_here"]


@pytest.mark.slow
@pytest.mark.xdist_group("dask")
def test_the_command_runs_on_a_scheduler(client, tmp_path):
    np.save(tmp_path / "points.npy", X[::5])
    options = "fit", tmp_path / "points.npy", "--seed", 0, "--labels"
    run(*options, tmp_path / "remote.csv", "--scheduler", client.scheduler.address, "--json")
    run(*options, tmp_path / "local.csv")
    remote, local = (pd.read_csv(tmp_path / name)["label"] for name in ("remote.csv", "local.csv"))
    assert adjusted_rand_score(remote, local) > 0.99


@pytest.mark.slow
def test_a_mapped_array_is_never_loaded_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "ROWS", 16_384)
    monkeypatch.setattr("afcec.estimators.training.SAMPLE_ROWS", 20_000)
    np.save(tmp_path / "points.npy", np.tile(X, (8, 1)))
    mapped = np.load(tmp_path / "points.npy", mmap_mode="r")
    AfCEC(2).fit(X[:100])
    tracemalloc.start()
    model = AfCEC(4, n_moves=10, n_jobs=2, random_state=0).fit(mapped)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < mapped.nbytes / 2
    assert model.cost_ == pytest.approx(AfCEC(4, random_state=0).fit(X).cost_, abs=1e-4)
    np.testing.assert_array_equal(model.labels_[-len(X) :], model.predict(X))


def test_the_command_streams_a_folder_of_files(tmp_path, monkeypatch):
    monkeypatch.setattr("afcec.cli.dataset.MOST_ROWS_IN_MEMORY", 5000)
    monkeypatch.setattr("afcec.estimators.large.MOST_ROWS_LOADED", 5000)
    frame = pd.DataFrame(X[::8], columns=["a", "b", "c"]).assign(tag="t")
    (tmp_path / "in").mkdir()
    frame[:12_000].to_csv(tmp_path / "in" / "part9.csv", index=False)
    frame[12_000:].to_parquet(tmp_path / "in" / "part10.parquet", index=False)
    run("fit", tmp_path / "in", "--seed", 0, "--labels", tmp_path / "out.csv", "--model", tmp_path / "m.json")
    written = pd.read_csv(tmp_path / "out.csv")
    pd.testing.assert_frame_equal(written.drop(columns="label"), frame)
    np.testing.assert_array_equal(
        written["label"], afcec.load(tmp_path / "m.json").predict(frame[["a", "b", "c"]])
    )
