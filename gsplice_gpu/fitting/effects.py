"""Which forms a group may take, from the `effects` option and the kind of data."""

from __future__ import annotations

from typing import Any

from ..backend import backend_of, spans
from ..data.terms import ALL, BURDEN, SPARSE, Forms
from ..data.wording import option
from ..designs import is_dask
from ..designs.genotypes import Genotypes
from ..families.family import Family, require
from .inputs import Data
from .problem import Settings

_ENTRIES = 1 << 24


def require_one_predictor(family: str, effects: str) -> None:
    if effects not in ("auto", "all"):
        require(family, _has_one_predictor, f"The option {option('effects', effects)}")


def _has_one_predictor(family: type[Family]) -> bool:
    return not family.stacked


def usual_effects(family: type[Family], settings: Settings, data: Data) -> str:
    """What ``effects="auto"`` means."""
    adapts = isinstance(data.X, Genotypes) and _has_one_predictor(family) and not settings.literal
    return "adaptive" if adapts else "all"


def forms_for(settings: Settings, data: Data) -> Forms:
    if settings.effects in ("all", "sparse"):
        return (ALL,) if settings.effects == "all" else (SPARSE,)
    counts = data.dummies is None and _may_count_alleles(data.X)
    if settings.effects == "adaptive":
        return (ALL, BURDEN, SPARSE) if counts and settings.fit_intercept else (ALL, SPARSE)
    if not counts:
        raise ValueError(
            "A burden is for genotypes only, and X has values that are no allele counts or dosages "
            f"(0 to 2). Use {option('effects', 'sparse')} or {option('effects', 'adaptive')}."
        )
    if not settings.fit_intercept:
        raise ValueError("A burden counts whichever allele is rare, so it needs an intercept.")
    return (BURDEN,)


def _may_count_alleles(X: Any) -> bool:
    """Whether no value is outside 0 to 2. Most other data fail in their first row."""
    if isinstance(X, Genotypes):
        return True
    values = X.data[:, None] if hasattr(X, "tocsr") else X
    n, width = values.shape
    rows = spans(n, n if is_dask(X) else _ENTRIES // width)  # Dask cuts up its own work
    parts = (values[span, :] for span in (slice(0, min(n, 1)), *rows))
    return not any(_any((part < 0) | (part > 2)) for part in parts)


def _any(mask: Any) -> bool:
    backend = backend_of(mask)
    return bool(mask.any() if backend.is_host else backend.download(backend.xp.any(mask)))
