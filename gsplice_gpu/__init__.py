"""Best subset of groups by splicing, for very wide designs, on GPU or CPU."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _records

if TYPE_CHECKING:
    from . import datasets, grouping, io, metrics, plot, preprocessing
    from .estimators import (
        GroupSelector,
        GroupSplicingClassifier,
        GroupSplicingCox,
        GroupSplicingPoisson,
        GroupSplicingRegressor,
        MultiTaskGroupSplicing,
    )
    from .estimators.evidence import credible_sets, variant_tests
    from .estimators.paper import ggsplicing, gsplicing, sgsplicing
    from .estimators.stability import stability_selection
    from .fitting.inputs import with_covariates

__version__ = "0.1.0"

__all__ = [
    "GroupSelector",
    "GroupSplicingClassifier",
    "GroupSplicingCox",
    "GroupSplicingPoisson",
    "GroupSplicingRegressor",
    "MultiTaskGroupSplicing",
    "credible_sets",
    "datasets",
    "ggsplicing",
    "grouping",
    "gsplicing",
    "io",
    "metrics",
    "plot",
    "preprocessing",
    "sgsplicing",
    "stability_selection",
    "variant_tests",
    "with_covariates",
]

_HOMES = {
    "GroupSelector": "estimators",
    "GroupSplicingClassifier": "estimators",
    "GroupSplicingCox": "estimators",
    "GroupSplicingPoisson": "estimators",
    "GroupSplicingRegressor": "estimators",
    "MultiTaskGroupSplicing": "estimators",
    "credible_sets": "estimators.evidence",
    "ggsplicing": "estimators.paper",
    "gsplicing": "estimators.paper",
    "sgsplicing": "estimators.paper",
    "stability_selection": "estimators.stability",
    "variant_tests": "estimators.evidence",
    "with_covariates": "fitting.inputs",
}
_records.install()


def __getattr__(name: str) -> Any:
    # Importing on first use keeps `gsplice --help` clear of NumPy and scikit-learn.
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
