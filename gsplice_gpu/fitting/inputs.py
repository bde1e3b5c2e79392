"""Check what users pass in. scikit-learn is loaded only for input that needs converting."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import array_api_compat
import numpy as np
import pandas as pd

from ..backend import HOST, backend_of, to_host
from ..data.frames import Dummies, as_pandas, numeric_values
from ..data.groups import GroupIndex, index_groups
from ..data.slips import refuse_carriers_only
from ..designs import is_dask
from ..designs.genotypes import Genotypes, some_calls, variant_names

_APART = 1e12  # base pairs, longer than any chromosome
_GLANCE = 64  # rows and columns


def column_names(X: Any) -> Any:
    if isinstance(X, Genotypes):
        return X.variants["id"]
    return X.columns if isinstance(X, pd.DataFrame) else None


def sample_labels(X: Any) -> pd.Index | None:
    if isinstance(X, Genotypes):
        return pd.Index(X.samples["iid"]) if "iid" in X.samples else None
    return X.index if isinstance(X, pd.DataFrame) else None


def numeric_covariates(
    names: Any, values: np.ndarray, dummies: Dummies | None
) -> dict[str, np.ndarray]:
    """The columns of coded covariates that are not dummies, by the names that a model file has."""
    starts = np.cumsum(dummies.widths) - 1 if dummies else np.arange(values.shape[1])
    names = [f"COVAR{k + 1}" for k in range(len(starts))] if names is None else names
    return {
        str(name): values[:, start]
        for at, (name, start) in enumerate(zip(names, starts, strict=True))
        if not dummies or at not in dummies.levels
    }


class WithCovariates:
    """X and its covariates as one object, which can be split by rows."""

    ndim = 2

    def __init__(self, X: Any, covariates: Any) -> None:
        self.X, self.covariates = as_pandas(X), as_pandas(covariates)
        if not hasattr(self.covariates, "shape"):
            self.covariates = np.asarray(covariates)
        if hasattr(self.X, "tocsr") and self.X.format not in ("csr", "csc"):
            self.X = self.X.tocsr()
        self.shape = self.X.shape
        _check_length(self.covariates, self.shape[0], "covariates")

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> WithCovariates:
        rows, *others = key if isinstance(key, tuple) else (key,)
        if others not in ([], [...], [slice(None)]):
            raise IndexError("X with its covariates can be indexed only by rows.")
        rows = np.atleast_1d(np.arange(len(self))[rows])
        parts = (getattr(part, "iloc", part)[rows] for part in (self.X, self.covariates))
        return WithCovariates(*parts)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError(
            "X with its covariates is for this package's estimators, which must come first in a "
            "Pipeline. Transform X beforehand."
        )


def with_covariates(X: Any, covariates: Any) -> WithCovariates:
    """X and its covariates as one object, which every estimator takes in place of X.

    scikit-learn's `cross_val_score`, `GridSearchCV` and `train_test_split` then split the two
    together, and any scorer works. X is not copied.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> X = np.random.default_rng(0).standard_normal((300, 100))
    >>> y = X[:, 12] + np.random.default_rng(1).standard_normal(300)
    >>> age = np.random.default_rng(2).uniform(20, 70, 300)
    >>> scores = cross_val_score(GroupSplicingRegressor(5), with_covariates(X, age), y, cv=3)
    >>> bool(scores.mean() > 0.3)
    True
    """
    return WithCovariates(X, covariates)


def apart(X: Any, covariates: Any) -> tuple[Any, Any]:
    """X and the covariates, however they were passed, with any frames as pandas ones."""
    if not isinstance(X, WithCovariates):
        return as_pandas(X), as_pandas(covariates)
    if covariates is not None:
        raise ValueError("X already holds its covariates, so `covariates` must be left out.")
    return X.X, X.covariates


def _without_frame(values: Any, dummies: Dummies | None, argument: str) -> Any:
    if dummies is not None:
        return dummies.expand(values, argument)
    return numeric_values(values, argument) if isinstance(values, pd.DataFrame) else values


def _unmasked(values: Any, argument: str) -> Any:
    if np.ma.isMaskedArray(values) and np.frombuffer(np.ma.getmask(values).tobytes(), bool).any():
        raise ValueError(f"{argument} has masked entries. Impute them, or remove their rows.")
    return values


def as_matrix(X: Any, dummies: Dummies | None = None) -> Any:
    """X as something that a design can be opened on. Its values are not read."""
    X = _without_frame(X, dummies, "X")
    if isinstance(X, Genotypes) or is_dask(X) or backend_of(X) is not HOST:
        if X.ndim != 2 or 0 in X.shape or "complex" in str(getattr(X, "dtype", "")):
            raise ValueError(f"X must be a real matrix with rows and columns; got {X!r}.")
        return X.detach() if array_api_compat.is_torch_array(X) else X
    _unmasked(X, "X")
    if not (isinstance(X, np.ndarray) and X.ndim == 2 and X.size and X.dtype.kind in "biuf"):
        from sklearn.utils import check_array

        X = check_array(X, accept_sparse=["csc", "csr"], ensure_all_finite=False, input_name="X")
    if hasattr(X, "tocsr"):
        return X
    X = np.asarray(X)
    if X.dtype == bool:
        return X.view(np.uint8)
    return X.astype(np.float64) if X.dtype.kind == "O" or X.dtype.itemsize > 8 else X


def as_vector(values: Any, n: int, argument: str) -> np.ndarray:
    """One value per row, of any dtype."""
    if values is None:
        raise ValueError(f"Fitting requires {argument} to be passed, but the target y is None.")
    vector = to_host(_unmasked(values, argument))
    if vector.ndim != 1 or vector.dtype.kind == "c":
        from sklearn.utils import column_or_1d

        vector = column_or_1d(vector, warn=True)
    _check_length(vector, n, argument)
    return vector


def as_columns(values: Any, n: int, argument: str) -> np.ndarray:
    """Several values per row."""
    table = (
        as_vector(values, n, argument)
        if values is None
        else to_host(as_pandas(_unmasked(values, argument)))
    )
    if table.ndim != 2 or not table.shape[1] or table.dtype.kind == "c":
        raise ValueError(
            f"{argument} must be real, with a column for each response; got shape {table.shape}. "
            "For mono-output tasks, use GroupSplicingRegressor."
        )
    _check_length(table, n, argument)
    return table


def _check_length(values: np.ndarray, n: int, argument: str) -> None:
    if len(values) != n:
        raise ValueError(
            f"{argument} has {len(values)} rows but X has {n}. They must hold the same samples in "
            "the same order."
        )


def as_finite(values: np.ndarray, argument: str) -> np.ndarray:
    try:
        values = np.where(pd.isna(values), np.nan, values) if values.dtype == object else values
        numbers = values.astype(np.float64)
        if values.dtype.kind in "mM":
            numbers[np.isnat(values)] = np.nan
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must hold numbers, with none missing: {error}.") from error
    if not np.isfinite(numbers).all():
        place = np.argwhere(~np.isfinite(numbers))[0]
        where = f"row {place[0]}" + (f", column {place[1]}" if len(place) > 1 else "")
        raise ValueError(
            f"{argument} has NaN or infinity at {where} (counting from 0). Impute it, or remove "
            "that row from every input."
        )
    return numbers


def as_weights(sample_weight: Any, n: int) -> np.ndarray:
    weights = np.ones(n)
    if sample_weight is not None:
        given = to_host(_unmasked(sample_weight, "sample_weight"))
        if given.ndim > 1:
            raise ValueError(f"sample_weight must be one-dimensional; got shape {given.shape}.")
        weights = as_finite(weights * given if given.ndim == 0 else given, "sample_weight")
        _check_length(weights, n, "sample_weight")
    if (weights < 0).any():
        raise ValueError(f"sample_weight is negative at row {weights.argmin()}; use 0 or more.")
    if not weights.any():
        raise ValueError("sample_weight is zero for every row; at least 2 must be positive.")
    if np.count_nonzero(weights) < 2:
        raise ValueError("X has only 1 sample (with a positive weight); at least 2 are needed.")
    return weights


def as_covariates(covariates: Any, n: int, dummies: Dummies | None = None) -> np.ndarray:
    if covariates is None:
        return np.zeros((n, 0))
    covariates = _without_frame(covariates, dummies, "covariates")
    values = as_finite(to_host(_unmasked(covariates, "covariates")), "covariates")
    if values.ndim not in (1, 2):
        raise ValueError(f"covariates must have one row per sample; got shape {values.shape}.")
    _check_length(values, n, "covariates")
    return values[:, None] if values.ndim == 1 else values


def as_kinship(kinship: Any, n: int) -> Any:
    """A finite (n, n) NumPy array or SciPy CSR matrix; or None."""
    if kinship is None:
        return None
    if hasattr(kinship, "tocsr"):  # SciPy's or CuPy's
        kinship = kinship.tocsr()
        kinship = kinship if isinstance(kinship.data, np.ndarray) else kinship.get()
        values = kinship.data
    else:
        values = kinship = np.asarray(to_host(_unmasked(kinship, "kinship")))
    real = values.dtype.kind in "biuf" and np.isfinite(values).all()
    if real and kinship.ndim == 2 and kinship.shape[0] == n < kinship.shape[1]:
        kinship = _own_columns(kinship)
    if kinship.shape != (n, n):
        raise ValueError(
            f"kinship has shape {kinship.shape} but X has {n} rows. It must have a row and a "
            "column for each sample, in the same order."
        )
    if not real:
        raise ValueError("kinship must hold real numbers, with no NaN or infinity.")
    return kinship if values.dtype.kind == "f" else kinship.astype(np.float64)


def _own_columns(rows: Any) -> Any:
    """The square kinship of some of its `rows`, which is all that scikit-learn gives a fold.

    A row's own column is usually its largest. Symmetry checks that, and finds it where it is not.
    The rows are returned as they are if no columns make them symmetric.
    """
    rows = rows.astype(np.float64, copy=False)
    columns, tolerance = np.asarray(rows.argmax(axis=1)).ravel(), 1e-4 * rows.max()

    def asymmetries() -> np.ndarray:
        square = rows[:, columns]
        return np.asarray((abs(square - square.T) > tolerance).sum(axis=1)).ravel()

    sound = 2 * asymmetries() < len(columns)
    if isinstance(rows, np.ndarray) and 2 * sound.sum() > len(sound):
        known = rows[sound]
        for row in np.flatnonzero(~sound):
            columns[row] = np.abs(known - rows[row, columns[sound], None]).max(axis=0).argmin()
    return rows if asymmetries().any() else rows[:, columns]


@dataclass(frozen=True)
class Data:
    """Checked inputs. `X` is still as the user stores it, unless it has categorical columns.

    `names` are those of the user's columns, before `dummies` expanded them.
    """

    X: Any
    names: Any
    y: np.ndarray
    weights: np.ndarray
    covariates: np.ndarray
    kinship: Any = None
    dummies: Dummies | None = None
    covariate_dummies: Dummies | None = None

    @staticmethod
    def check(
        X: Any,
        y: Any,
        sample_weight: Any,
        covariates: Any,
        kinship: Any = None,
        *,
        many: bool = False,
    ) -> Data:
        """With `many`, y has a column for each response."""
        X, covariates = apart(X, covariates)
        dummies, of_covariates = Dummies.learn(X, "X"), Dummies.learn(covariates, "covariates")
        matrix = as_matrix(X, dummies)
        n = matrix.shape[0]
        if isinstance(X, Genotypes):
            refuse_carriers_only(some_calls(X, 1 << 16))
        return Data(
            matrix,
            column_names(X),
            (as_columns if many else as_vector)(y, n, "y"),
            as_weights(sample_weight, n),
            as_covariates(covariates, n, of_covariates),
            as_kinship(kinship, n),
            dummies,
            of_covariates,
        )

    def index(self, groups: Any) -> GroupIndex:
        """The groups of the user's columns, over the columns of `X`."""
        if self.dummies is None or isinstance(groups, GroupIndex):
            return index_groups(groups, self.X.shape[1], self.names)
        index = index_groups(groups, self.dummies.n_columns, self.names)
        return index_groups(index.widened(self.dummies.widths), self.X.shape[1])

    @property
    def chromosomes(self) -> np.ndarray | None:
        """A number for each column's, if they are known: by name, as 1, 2, X, 10, in any file."""
        if not (isinstance(self.X, Genotypes) and "chrom" in self.X.variants):
            return None
        codes, names = pd.factorize(self.X.variants["chrom"], use_na_sentinel=False)
        names = np.array(names, str)
        return np.argsort(np.lexsort((names, np.strings.str_len(names))))[codes]

    @property
    def places(self) -> np.ndarray | None:
        """Each variant's position, with the chromosomes far apart on one line.

        One that has none takes that of the variant before it.
        """
        if not isinstance(self.X, Genotypes):
            return None
        chromosomes, variants = self.chromosomes, self.X.variants
        starts = np.zeros(len(variants)) if chromosomes is None else _APART * chromosomes
        positions = pd.Series(np.asarray(variants.get("pos", 0)) + 0 * starts)
        return starts + positions.where(positions > 0).groupby(starts).ffill().fillna(0).to_numpy()

    @property
    def counts(self) -> bool:
        """Whether X looks like allele counts, in which missing calls may have been filled in."""
        if isinstance(self.X, Genotypes):
            return True
        rows, columns = (slice(min(size, _GLANCE)) for size in self.X.shape)
        corner = self.X.data[: _GLANCE**2] if hasattr(self.X, "tocsr") else self.X[rows, columns]
        return bool(2 * np.isin(values := to_host(corner), (0, 1, 2)).sum() > values.size)

    def names_of(self, columns: np.ndarray) -> list[Any]:
        """The names of some columns of `X`, or else their numbers."""
        if isinstance(self.X, Genotypes):
            return variant_names(self.X.variants.iloc[columns])
        if self.names is None:
            return columns.tolist()
        names = self.dummies.names(self.names) if self.dummies else self.names
        return [names[column] for column in columns.tolist()]

    def numeric(self) -> Data:
        """The same, with y checked to be finite numbers."""
        return replace(self, y=as_finite(self.y, "y"))
