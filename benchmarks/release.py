"""Fits, prediction and start-up, in turn with an earlier commit's. ``release.py REVISION``."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from harness import ROOT, SHARED, checked_out, reference, seconds, sheets, skipped

# Each version runs this. It times one piece of work for each line that it reads.
WORKER = """
import functools, sys, afcec, harness
points = functools.cache(lambda name: harness.sheets(int(name)) if name.isdigit() else harness.public(name))
for line in sys.stdin:
    method, name, k, seed = line.split()
    X, model = points(name), afcec.AfCEC(int(k), random_state=int(seed))
    if method != "fit":
        getattr(model.fit(X[:20_000]), method)(X)
    print(harness.seconds(lambda: getattr(model, method)(X)), model.cost_, flush=True)
"""


def environment(tree: Path, **variables: str) -> dict[str, str]:
    """One in which Python imports the afcec of a tree."""
    paths = tree, tree / "families", ROOT / "benchmarks"
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))} | variables


def in_memory(trees: tuple[Path, Path]) -> None:
    """The mean times over some seeds, and the mean costs."""
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER], cwd=t, env=environment(t), **options) for t in trees
    ]

    def ask(worker: subprocess.Popen, *words: object) -> list[float]:
        print(*words, file=worker.stdin)
        return [*map(float, worker.stdout.readline().split())]

    sets = reference()["afcec_r"]["sets"] if SHARED.is_dir() else skipped("the public sets") or {}
    cases = [("fit", name, peer["n_clusters"], 20) for name, peer in sets.items()]
    cases += [(method, 1_000_000, 16, 7) for method in ("fit", "predict", "score_samples")]
    for *work, n_seeds in cases:
        results = [[ask(worker, *work, seed) for worker in workers] for seed in range(n_seeds + 1)]
        (ours, cost), (theirs, their_cost) = np.mean(results[1:], axis=0)  # The first warms up.
        print(
            f"{work[0]:<13} {work[1]:<11} {ours / theirs:.2f} times,  cost {cost - their_cost:+.4f}",
            flush=True,
        )
    for worker in workers:
        worker.communicate()


def start_up(trees: tuple[Path, Path], folder: Path) -> None:
    """The command, with an empty cache of compiled code and with a full one."""
    np.savetxt(folder / "points.csv", sheets(600, 2, 3), delimiter=",")

    def run(tree: Path, cache: str, *words: str) -> float:
        env = environment(
            tree, NUMBA_CACHE_DIR=str(folder / cache), PYTHONPYCACHEPREFIX=str(folder / "bytecode")
        )
        env.pop("PYTHONDONTWRITEBYTECODE", None)  # An install compiles the modules.
        command = [sys.executable, "-c", "import afcec.cli; afcec.cli.run()", *words]
        return seconds(lambda: subprocess.run(command, cwd=folder, env=env, capture_output=True, check=True))

    fit = "fit", "points.csv"
    for title, words, caches in (
        ("a later fit", fit, ["kept"] * 8),
        ("the first fit", fit, ["0", "1", "2", "3"]),
        ("--help", ["--help"], ["kept"] * 10),
    ):
        times = [[run(tree, cache, *words) for tree in trees] for cache in caches]
        print(f"{title:<25} {statistics.median(a / b for a, b in times[1:]):.2f} times", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        earlier = checked_out(sys.argv[1], Path(temporary, "earlier"))
        in_memory((ROOT, earlier))
        start_up((ROOT, earlier), Path(temporary))
