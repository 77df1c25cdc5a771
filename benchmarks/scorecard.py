"""Score every public set beside an earlier commit, and mark what got worse.

``scorecard.py REVISION [WORD ...]``. Words choose the sets whose names hold one. The commit's scores are
kept in out/scorecard, so a second run costs only this side. It exits with 1 if anything got worse.
"""

import hashlib
import json
import os
import subprocess
import sys
import warnings
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import real_sets
from harness import ROOT, SHARED, checked_out, skipped

# A set that falls on the first seed is judged by its mean over all of these.
SEEDS = range(4)
KEPT = ROOT / "out" / "scorecard"

cases = cache(real_sets.cases)
Run = tuple[str, int]  # a case, and a seed


def use_tree(tree: Path) -> None:
    """Make this process import the afcec of a tree, and its plugins."""
    sys.path[:0] = map(str, [tree, tree / "families", *tree.glob("plugins/*")])


def score(run: Run) -> float:
    """NaN if the fit fails, as it does in a commit that lacks an option."""
    name, seed = run
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return float(cases()[name].score(seed))
        except Exception as error:
            print(f"{name}: {type(error).__name__}: {error!s:.100}", file=sys.stderr)
            return np.nan


class Side:
    """The scores of one tree, each computed once. With a `file`, they outlast this process."""

    def __init__(self, tree: Path, file: Path | None = None) -> None:
        self.tree, self.file = tree, file
        kept = json.loads(file.read_text()) if file and file.exists() else []
        self.scores = {(name, seed): value for name, seed, value in kept}

    def means(self, names: Iterable[str], seeds: range) -> dict[str, float]:
        """The mean score of each case."""
        if runs := [(name, seed) for name in names for seed in seeds if (name, seed) not in self.scores]:
            with ProcessPoolExecutor(None, get_context("spawn"), use_tree, [self.tree]) as pool:
                self.scores.update(zip(runs, pool.map(score, runs), strict=True))
        if self.file:
            self.file.write_text(json.dumps([[*run, value] for run, value in self.scores.items()]))
        return {name: np.mean([self.scores[name, seed] for seed in seeds]) for name in names}


def change(name: str, then: float, now: float) -> str:
    """A failure is worse than any score."""
    then, now = np.nan_to_num([then, now], nan=-1e9)
    margin = cases()[name].measure.margin
    return "WORSE" if now < then - margin else "better" if now > then + margin else ""


def earlier_side(revision: str) -> Side:
    """Its kept scores hold for as long as the cases stay as they are."""
    command = ["git", "rev-parse", "--verify", f"{revision}^{{commit}}"]
    commit = subprocess.check_output(command, cwd=ROOT, text=True).strip()
    edition = hashlib.sha256(Path(real_sets.__file__).read_bytes()).hexdigest()[:8]
    return Side(checked_out(commit, KEPT / commit), KEPT / f"{commit}-{edition}.json")


def main(revision: str, *words: str) -> int:
    """Print a line for each set, and return the number that got worse."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # There is a process for each core.
    names = [name for name in cases() if not words or any(word in name for word in words)]
    sides = earlier_side(revision), Side(ROOT)
    then, now = (side.means(names, SEEDS[:1]) for side in sides)
    fallen = [name for name in names if change(name, then[name], now[name]) == "WORSE"]
    for scores, side in zip((then, now), sides, strict=True):
        scores |= side.means(fallen, SEEDS)

    print(f"{'set':<34}{'measure':<35}{revision:>9.9}{'now':>9}")
    changes = {name: change(name, then[name], now[name]) for name in sorted(names)}
    for name, mark in changes.items():
        figures = f"{then[name]:9.3f}{now[name]:9.3f}".replace("   nan", "failed")
        seeds = f" ({len(SEEDS)} seeds)" * (name in fallen)
        print(f"{name:<34}{cases()[name].measure.name:<35}{figures}  {mark}{seeds}".rstrip())
    marks = list(changes.values())
    print(f"Of {len(marks)} scores, {marks.count('better')} are better and {marks.count('WORSE')} worse.")
    return marks.count("WORSE")


if __name__ == "__main__":
    sys.exit(bool(main(*sys.argv[1:])) if SHARED.is_dir() else skipped("the scorecard"))
