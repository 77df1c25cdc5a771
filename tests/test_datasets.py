import numpy as np
import pytest

from afcec import datasets


@pytest.mark.parametrize("name", datasets.__all__)
def test_generators_follow_their_seed(name):
    a, b, c = (getattr(datasets, name)(n_samples=50, random_state=seed) for seed in (0, 0, 1))
    a, b, c = (drawn[0] if isinstance(drawn, tuple) else drawn for drawn in (a, b, c))
    assert len(a) == 50
    assert (a == b).all()
    assert (a != c).any()


def test_without_noise_points_lie_on_their_shapes():
    np.testing.assert_allclose(np.hypot(*datasets.make_circle(noise=0).T), 1)
    x, y = datasets.make_spiral(noise=0).T
    np.testing.assert_allclose(np.hypot(x, y) * np.exp(2j * np.pi * np.hypot(x, y)), x + 1j * y, atol=1e-12)
    x, y, z = datasets.make_surface(noise=0).T
    np.testing.assert_allclose(np.hypot(np.hypot(x, y) - 1, z), 0.4)


def test_a_letter_stands_upright():
    x, y = datasets.make_character("L", random_state=0).T
    assert y[x > x.max() / 2].max() < 0.2
    assert y.max() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("text", "message"), [(" ", "no ink"), ("\U0010fffd", "No installed font")])
def test_a_character_that_cannot_be_drawn_is_explained(text, message):
    with pytest.raises(ValueError, match=message):
        datasets.make_character(text)
