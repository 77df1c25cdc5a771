"""Default fits beside R afCEC's costs, the paper's likelihoods and GaussianMixture's time."""

import runpy
import sys

import numpy as np

from afcec import AfCEC
from harness import SHARED, beside, mixture_seconds, public, reference, seconds, skipped

if not SHARED.is_dir():
    skipped("the comparison with R")
    sys.exit()

score = runpy.run_path(str(SHARED / "score.py"))["cost"]

print("Cost by the independent scorer, seeds 0 to 4 (lower is better)")
for name, peer in reference()["afcec_r"]["sets"].items():
    X = public(name)
    costs = np.array([score(X, AfCEC(peer["n_clusters"], random_state=s).fit(X).labels_) for s in range(5)])
    wins = (costs < peer["cost"]).sum()
    ours = f"{np.median(costs):8.4f}, worst {costs.max():8.4f}"
    print(f"{name:<11} R {peer['cost']:8.4f}   ours {ours}   {wins} of 5")

print("\nLog-likelihood, seeds 0 to 4")
for name, paper in reference()["paper"].items():
    X = public(name)
    for method in "auto", "em":
        fits = (AfCEC(paper["n_clusters"], method=method, random_state=s).fit(X) for s in range(5))
        ours = (f"{model.score(X) * len(X):.2f}" for model in fits)
        print(f"{name:<11} paper {paper['log_likelihood']}   {method:<4}", *ours)

print("\nTime / GaussianMixture(n_init=10)")
for name, peer in reference()["afcec_r"]["sets"].items():
    X, k = public(name), peer["n_clusters"]
    beside(
        name,
        lambda seed, X=X, k=k: seconds(lambda: AfCEC(k, random_state=seed).fit(X)),
        lambda seed, X=X, k=k: mixture_seconds(X, k, seed),
        "at most 0.25",
    )
