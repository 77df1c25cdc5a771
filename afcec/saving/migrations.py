"""Bringing a model from an earlier format version up to date. Families upgrade their own numbers."""

from typing import Any

import attrs
import numpy as np

from afcec._notes import Note
from afcec.density import Component
from afcec.estimators.acagmm import AcaGMM
from afcec.family.contract import constant_offset
from afcec.manifolds.estimator import ManifoldClustering
from afcec.regression.estimator import RegressionMixture


def migrate_settings(estimator: str, settings: dict[str, Any]) -> None:
    """Update, in place, the parameters in a file, before its estimator is built from them."""
    if estimator == "AcaGMM" and "n_components" in settings:  # Up to version 3.
        count = settings.pop("n_components")
        if settings.get("n_clusters", "n_components") == "n_components":
            settings["n_clusters"] = count


def migrate(model: Any, version: int) -> None:
    """Update, in place, a model that has been built from a file of this version."""
    engine = getattr(model, "pieces_", model)
    engine.components_ = tuple(component._with_names(engine._columns) for component in engine.components_)
    for estimator in model, engine:  # Before version 3 only regressions had notes, and before 4 no codes.
        notes = vars(estimator).get("notes_", ())
        estimator.notes_ = tuple(n if isinstance(n, Note) else Note("", n, warns=False) for n in notes)
    if version < 4 and isinstance(model, RegressionMixture):
        model.ties_, model.selection_columns_, model.lack_of_fit_ = (), None, None
    if version < 3 and isinstance(model, RegressionMixture):
        model.margin_, model.cluster_names_, model.group_columns_ = None, (), None
    if isinstance(model, ManifoldClustering) and not hasattr(model, "tubes_"):
        model.tubes_, model.tube_pieces_, model.tolerance_ = (), (), None
    if version == 1 and isinstance(model, AcaGMM):
        model.path_ = "general"
    if version == 1 and isinstance(model, ManifoldClustering):
        model.units_ = np.ones(model.n_features_in_)
    if version == 1 and hasattr(model, "stream_"):
        pairs = zip(model.stream_.tallies, model._mixture.components, strict=False)
        model.stream_ = attrs.evolve(model.stream_, tallies=tuple(_less_offset(*pair) for pair in pairs))


def _less_offset(moments: Any, component: Any) -> Any:
    """The moments without the intercept, which version 1 included in every cluster's summed targets."""
    if moments is None or not isinstance(component, Component):
        return moments
    mean = moments.mean.copy()
    mean[-len(component.dependent_axes) :] -= constant_offset(component.function)
    return attrs.evolve(moments, mean=mean)
