"""Pickles: a model is stored as a plain record with a version, and earlier pickles are migrated.

A record names each class of ours by a key of `HOMES`, so classes can move. A field that is added to
one needs a default.
"""

from __future__ import annotations

import sys
from dataclasses import fields, is_dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

VERSION = 1
_KEY = "gsplice record"
#: The module that each stored class is in now.
HOMES = {
    "Baseline": "families.baseline",
    "Coefficients": "columns.coefficients",
    "Confounding": "inference.confounding",
    "Covariate": "io.tables.covariates",
    "Dummies": "data.frames",
    "GroupIndex": "data.groups",
    "GroupSelector": "estimators.selector",
    "GroupSplicingClassifier": "estimators.classifier",
    "GroupSplicingCox": "estimators.cox",
    "GroupSplicingPoisson": "estimators.poisson",
    "GroupSplicingRegressor": "estimators.regressor",
    "LeadTests": "inference.leads",
    "MarginalTests": "inference.p_values",
    "MultiTaskGroupSplicing": "estimators.multitask",
    "NaturalSplines": "preprocessing",
    "Result": "fitting.result",
    "SavedModel": "io.model_file",
    "Settings": "fitting.problem",
    "SexEffect": "io.genotypes.sex",
    "Solution": "fitting.solution",
    "SplicingResult": "estimators.paper",
    "WithCovariates": "fitting.inputs",  # never part of a fit, but earlier pickles name it
}
#: Pickles from before records name modules. These are gone; add any other of theirs that goes.
FORMER_MODULES = (
    *("algorithms", "analysis", "frames", "groups", "inputs", "io.covariates", "solver"),
    *("solver.engine", "solver.evidence", "solver.evidence.own_tests", "solver.models"),
    *("solver.models.survival", "solver.problem", "solver.refit"),
)
_FORMER_NAMES = {"OwnTests": "MarginalTests"}


def _class(name: str) -> Any:
    return getattr(import_module(f".{HOMES[name]}", __package__), name)


def _is_ours(kind: type) -> bool:
    return kind.__module__ == f"{__package__}.{HOMES.get(kind.__name__)}"


def _plain(value: Any) -> Any:
    """A named tuple or data class of ours as a dictionary; and so for a list of them."""
    if type(value) is list and value and _is_ours(type(value[0])):
        return list(map(_plain, value))
    if not _is_ours(type(value)) or not (is_dataclass(value) or hasattr(value, "_fields")):
        return value
    names = [field.name for field in fields(value)] if is_dataclass(value) else value._fields
    return {_KEY: type(value).__name__} | {name: _plain(getattr(value, name)) for name in names}


def _restored(value: Any) -> Any:
    if type(value) is list and value and type(value[0]) is dict:
        return list(map(_restored, value))
    if type(value) is not dict or _KEY not in value:
        return value
    return _class(value[_KEY])(**{name: _restored(value[name]) for name in value.keys() - {_KEY}})


def blank(kind: str | type) -> Any:
    """What every new pickle calls first. A user's own subclass is given as itself."""
    return object.__new__(_class(kind) if isinstance(kind, str) else kind)


class Stored:
    """A public class that is pickled as a record."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        kind, state = type(self), self.__getstate__() or {}
        record = {name: _plain(value) for name, value in state.items()}  # type: ignore[attr-defined]
        return blank, (kind.__name__ if _is_ours(kind) else kind,), record | {_KEY: VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get(_KEY, 0) > VERSION:
            raise ValueError(
                "This pickle is from a later release of gsplice-gpu. Upgrade to open it."
            )
        vars(self).update({name: _restored(own) for name, own in state.items() if name != _KEY})
        for kind in type(self).__mro__:
            if migrate := _MIGRATIONS.get(kind.__name__):
                migrate(vars(self), kind)


def _migrate_estimator(state: dict[str, Any], kind: Any) -> None:
    """Give it what was added since its release, with the values that it behaved by."""
    import numpy as np  # not with the package, so that `gsplice --help` is quick

    added = kind(mixed=False, effects="all").get_params(deep=False)
    if "_result" in state:
        nothing = "heritability_ background_coef_ _features _dummies _covariate_dummies _sex"
        added |= dict.fromkeys(nothing.split()) | {"_trait": "y", "_responses": []}
        added["_splines"] = np.zeros(0, int)
        added |= {"_covariate_ranges": {}, "_takes_dosages": False, "_from_earlier_files": True}
        if "inflation_" not in state:
            added["inflation_"] = state["_result"].inflation
    state |= added | state


def _migrate_saved_model(state: dict[str, Any], kind: Any) -> None:
    nothing = "heritability responses _trait _event _offset _baseline _sex"
    state |= dict.fromkeys(nothing.split()) | {"_ranges": {}, "_version": 4} | state
    if "_table" not in state:
        import numpy as np

        table = state.pop("features")
        state["_table"] = table.drop(columns=["weights", "background"], errors="ignore")
        polygenic = "background" in table
        state["_background"] = np.ravel(table["background"].tolist()) if polygenic else None


_MIGRATIONS = {"GroupSplicing": _migrate_estimator, "SavedModel": _migrate_saved_model}


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if (name := _FORMER_NAMES.get(name, name)) not in HOMES:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return _class(name)


def install() -> None:
    """Let `pickle` import the former modules. Nothing is loaded until it asks for a class."""
    for former in FORMER_MODULES:
        sys.modules.setdefault(name := f"{__package__}.{former}", _FormerModule(name))
