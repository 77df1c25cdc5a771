import numpy as np
from afcec_cylinder import Cylinder, Pipe, Wall
from scipy.optimize import approx_fprime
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
    for wall in model.components_:
        assert isinstance(wall, Wall)
        assert not isinstance(wall, Pipe)
        assert abs(wall.length - 4) < 0.3
        assert np.abs(wall.centre - [round(wall.centre[0]), 0, 0]).max() < 0.15


def test_a_model_of_pipes_can_be_saved_again_and_carried_on(tmp_path):
    X, _ = pipes(0, radii=[0.3])
    model = afcec.AfCEC(1, family="cylinder").fit(X)
    (wall,) = model.components_
    model.components_ = (Pipe(wall.centre, wall.axis, wall.radius, wall.length, width=0.01, taper=0.08),)
    afcec.save(model, tmp_path / "model.json")
    loaded = afcec.load(tmp_path / "model.json")
    assert loaded.components_ == model.components_
    assert abs(loaded.partial_fit(X).components_[0].radius - 0.3) < 0.005


def test_the_gradients_are_those_of_the_distances():
    family, numbers = Cylinder(), np.random.default_rng(0).normal(size=10)
    point, parameters = numbers[:3, None, None], numbers[3:, None, None]
    expected = approx_fprime(numbers, lambda at: family.distances(at[None, :3], *at[3:])[0])
    ((distance, *by_point),) = family.point_gradients(point, parameters)
    (by_parameter,) = family.parameter_gradients(point, parameters)
    np.testing.assert_allclose(distance.ravel(), family.distances(numbers[None, :3], *numbers[3:]))
    np.testing.assert_allclose([np.sum(slope) for slope in (*by_point, *by_parameter)], expected, atol=1e-6)


def test_the_table_has_the_radius_with_the_error_of_a_mean():
    table = afcec.AfCEC(1, family="cylinder").fit(pipes(0, radii=[0.3])[0]).parameters_
    (radius,) = table.query("parameter == 'radius'").itertuples()
    np.testing.assert_allclose(radius.std_error, 0.01 / np.sqrt(400), rtol=0.2)
    assert abs(radius.estimate - 0.3) < 3 * radius.std_error
