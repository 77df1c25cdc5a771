import attrs
import numpy as np

import afcec


@attrs.frozen
class Ring(afcec.Density):
    centre: np.ndarray
    radius: float
    width: float
    n_parameters = 4

    def log_density(self, X):
        across = (np.linalg.norm(X - self.centre, axis=1) - self.radius) / self.width
        return -0.5 * across**2 - np.log((2 * np.pi) ** 1.5 * self.width * self.radius)


class Rings(afcec.ManifoldFamily):
    density = Ring

    def fit(self, X, sample_weight):
        table = np.c_[2 * X, np.ones(len(X)), (X**2).sum(axis=1)] * np.sqrt(sample_weight)[:, None]
        centre = np.linalg.lstsq(table[:, :-1], table[:, -1])[0][:-1]
        distances = np.linalg.norm(X - centre, axis=1)
        radius = np.average(distances, weights=sample_weight)
        return Ring(centre, radius, np.average((distances - radius) ** 2, weights=sample_weight) ** 0.5)
