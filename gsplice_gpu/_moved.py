"""Where the classes that earlier releases pickled are now."""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

#: For each old module: the module and name that each of its pickled classes has now.
MOVED: dict[str, dict[str, str]] = {
    "algorithms": {"SplicingResult": "estimators.paper.SplicingResult"},
    "analysis": {"Result": "fitting.result.Result"},
    "frames": {"Dummies": "data.frames.Dummies"},
    "groups": {"GroupIndex": "data.groups.GroupIndex"},
    "inputs": {"WithCovariates": "fitting.inputs.WithCovariates"},
    "io.covariates": {"Covariate": "io.tables.covariates.Covariate"},
    "solver": {},
    "solver.engine": {"Solution": "fitting.solution.Solution"},
    "solver.evidence": {},
    "solver.evidence.own_tests": {"OwnTests": "inference.p_values.MarginalTests"},
    "solver.models": {},
    "solver.models.survival": {"Baseline": "families.baseline.Baseline"},
    "solver.problem": {"Settings": "fitting.problem.Settings"},
    "solver.refit": {"Coefficients": "columns.coefficients.Coefficients"},
}


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        classes = MOVED[self.__name__.removeprefix(f"{__package__}.")]
        if name not in classes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, new = classes[name].rpartition(".")
        return getattr(import_module(f".{module}", __package__), new)


def install() -> None:
    """Let `pickle` import the old modules. Nothing is loaded until it asks for a class."""
    for old in MOVED:
        sys.modules.setdefault(name := f"{__package__}.{old}", _OldModule(name))
