import numpy as np

import afcec
from afcec.testing import check_family


def test_the_contract():
    check_family("fourier")


def test_the_coefficients_are_those_of_the_discrete_transform():
    x, y = np.arange(32.0), np.random.default_rng(0).normal(size=32)
    spectrum = np.fft.rfft(y)[1:4] / 16
    fitted = afcec.get_family("fourier", period=32).fit(x, y)
    np.testing.assert_allclose(fitted.coefficients, [*-spectrum.imag, *spectrum.real])


def test_crossing_waves_are_separated_on_the_fast_path():
    rng = np.random.default_rng(0)
    x, wave = rng.uniform(0, 12, 800), np.arange(800) % 2
    X = np.column_stack([x, rng.normal(np.where(wave, np.sin(x), np.cos(3 * x)), 0.03)])
    model = afcec.AfCEC(family="fourier", random_state=0).fit(X)
    assert (model.n_clusters_, model.path_) == (2, "moments")
    assert abs(np.corrcoef(wave, model.labels_)[0, 1]) > 0.9
