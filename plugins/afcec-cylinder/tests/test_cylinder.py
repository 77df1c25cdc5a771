import numpy as np
from scipy.stats import special_ortho_group
from sklearn.metrics import adjusted_rand_score

import afcec
from afcec.testing import check_family


def pipes(seed, radii=(0.15, 0.3, 0.5), n=400):
    rng, parts = np.random.default_rng(seed), []
    for i, radius in enumerate(radii):
        angle = rng.uniform(0, 2 * np.pi, n)
        upright = np.c_[radius * np.cos(angle), radius * np.sin(angle), rng.uniform(-2, 2, n)]
        parts.append(rng.normal(upright @ special_ortho_group.rvs(3, random_state=rng) + [i, 0, 0], 0.01))
    return np.vstack(parts), np.repeat(range(len(radii)), n)


def test_the_contract():
    check_family("cylinder")


def test_three_tilted_pipes_are_measured():
    X, pipe = pipes(0)
    model = afcec.AfCEC(family="cylinder", random_state=0).fit(X)
    np.testing.assert_allclose(sorted(c.radius for c in model.components_), [0.15, 0.3, 0.5], rtol=0.02)
    assert adjusted_rand_score(pipe, model.labels_) > 0.95
