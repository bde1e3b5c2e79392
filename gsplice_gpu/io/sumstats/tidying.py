"""From the columns of any layout to one table, with each variant's z-score and sample size."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ...data.wording import Log, option
from ..tables.numbers import is_missing
from ..tables.text import examples
from .headings import TEXT, naming, roles_of

log = Log(__name__)

_FEWEST_SAMPLES, _FEWEST_SIGNS = 30, 100
_SITE = r"^(?:chr)?([0-9]{1,2}|[XYZW]|MT)[:_](\d+)(?:$|[:_])"


class Sizes(NamedTuple):
    """Of a whole study."""

    n: float | None
    cases: float | None
    controls: float | None

    @staticmethod
    def checked(n: Any, cases: Any, controls: Any) -> Sizes:
        for name, value in Sizes(n, cases, controls)._asdict().items():
            if value is not None and not (isinstance(value, Real) and 1 <= float(value) < np.inf):
                raise ValueError(f"{option(name)} must be a count of samples; got {value!r}.")
        if (cases is None) != (controls is None) or (n and cases):
            raise ValueError(
                f"Give {option('n')}, or both {option('cases')} and {option('controls')}."
            )
        return Sizes(n, cases, controls)


def _effective(cases: Any, controls: Any) -> Any:
    return 4 / (1 / cases + 1 / controls)


def from_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """As `read_sumstats` would read it, or has."""
    roles = roles_of(list(map(str, frame.columns)), {}, "The statistics")
    found = {}
    for role, at in (roles.places | {f"other{k}": at for k, at in enumerate(roles.others)}).items():
        column = frame.iloc[:, at]
        if role in TEXT or role.startswith("other"):
            found[role] = column.astype(str).to_numpy(object, na_value=".")
        else:
            values = column.to_numpy(np.float64, na_value=np.nan)
            found[role] = np.log10(np.where(values > 0, values, np.nan)) if role == "p" else values
    table = tidied(
        found, Sizes(None, None, None), Sizes(None, *roles.totals or (None, None)), "The statistics"
    )
    table.attrs["cases"] = table.attrs["cases"] or frame.attrs.get("cases")
    return table


def tidied(found: dict[str, np.ndarray], given: Sizes, stated: Sizes, source: str) -> pd.DataFrame:
    """`found` has each role's values, with p as its log₁₀, and other0, other1 … for alleles.

    The sizes that the user has `given` overrule the columns, which overrule those `stated` nearby.
    The share of cases, if it is known, is in ``attrs["cases"]``.
    """
    found = _tested_rows(found, source)
    with np.errstate(divide="ignore", invalid="ignore"):
        (z, errors), (n, share) = _scores(found, source), _sizes(found, given, stated, source)
    frequencies = found.get("frequency", np.nan * z)
    columns = _variants(found) | {"z": z, "se": errors, "n": n}
    columns["frequency"] = np.where((frequencies > 0) & (frequencies < 1), frequencies, np.nan)
    table = pd.DataFrame({name: pd.Series(own, dtype=own.dtype) for name, own in columns.items()})
    usable = np.isfinite(z) & (n >= _FEWEST_SAMPLES) & (columns["effect_allele"] != ".")
    if not usable.any():
        raise ValueError(
            f"{source} has no row with an allele, a test and at least {_FEWEST_SAMPLES} samples."
        )
    if not usable.all():
        log.info("%d row[ lacks|s lack] an allele, a test or a sample size.", (~usable).sum())
    if usable.sum() >= _FEWEST_SIGNS and (z[usable] >= 0).all() and "odds_ratio" not in found:
        _refuse_unsigned(found, source)
    table = table[usable].reset_index(drop=True)
    table.attrs["cases"] = share
    return table


def _refuse_unsigned(found: Mapping[str, np.ndarray], source: str) -> None:
    """Effects may all be positive where each is given for the allele that raises the trait."""
    if "beta" in found and abs(np.nanmedian(found["beta"]) - 1) < 0.1:
        raise ValueError(
            f"{source}: the effects lie around 1. If they are odds ratios, give "
            f"{naming('odds_ratio')}."
        )


def _tested_rows(found: dict[str, np.ndarray], source: str) -> dict[str, np.ndarray]:
    """Those of the additive test, with no error."""
    kept = np.ones(len(found["effect_allele"]), bool)
    if "test" in found:
        names = pd.unique(found["test"]).tolist()
        additive = [name for name in names if name == "ADD"] or [
            name for name in names if name == "ADD-CONDTL"
        ]
        if not additive:
            raise ValueError(
                f"{source} has no rows of the additive test, ADD. It has {examples(names)}."
            )
        kept &= found["test"] == additive[0]
    if "error" in found:
        kept &= _texts(found["error"]) == "."
    if not kept.all():
        log.info(
            "%d row[ is|s are] of another test than the additive one, or failed.", (~kept).sum()
        )
    return found if kept.all() else {role: own[kept] for role, own in found.items()}


def _first(*choices: np.ndarray) -> np.ndarray:
    """For each row, the first value that is finite."""
    values = choices[0]
    for other in choices[1:]:
        values = np.where(np.isfinite(values), values, other)
    return values


def _scores(found: Mapping[str, np.ndarray], source: str) -> tuple[np.ndarray, np.ndarray]:
    """The z-scores, and the standard errors where an effect is given."""
    absent = np.full(len(found["effect_allele"]), np.nan)
    if (found.get("odds_ratio", absent) < 0).any():
        raise ValueError(
            f"{source} has negative odds ratios. If they are logarithms, give {naming('beta')}."
        )
    effects = _first(found.get("beta", absent), np.log(found.get("odds_ratio", absent)))
    errors = np.where(found.get("se", absent) > 0, found.get("se", absent), np.nan)
    z = _first(effects / errors, found.get("z", absent))
    if np.isnan(z).any():
        logs = _first(found.get("p", absent), -found.get("minus_log10_p", absent)) * np.log(10)
        signs = pd.Series(found.get("sign", absent)).map(
            {"+": 1, "1": 1, "-": -1, "-1": -1, "−": -1}
        )
        signs = _first(np.sign(effects), signs.to_numpy(np.float64, na_value=np.nan))
        z = _first(z, signs * -special.ndtri_exp(np.where(logs <= 0, logs, np.nan) - np.log(2)))
    # An effect over a small z has lost its digits.
    return z, _first(
        errors, np.where((np.abs(z) > 0.5) & (effects != 0), np.abs(effects / z), np.nan)
    )


def _sizes(
    found: Mapping[str, np.ndarray], given: Sizes, stated: Sizes, source: str
) -> tuple[np.ndarray, float | None]:
    absent = np.full(len(found["effect_allele"]), np.nan)
    n, cases = found.get("n", absent), found.get("cases", absent)
    controls = _first(found.get("controls", absent), n - cases)
    own = _first(2 * found.get("half_n", absent), _effective(cases, controls))
    shares, whole = cases / (cases + controls), given if any(given) else stated
    share = float(np.nanmedian(shares)) if np.isfinite(shares).any() else None
    if whole.cases and whole.controls and (any(given) or share is None):
        share, total = whole.cases / (whole.cases + whole.controls), _effective(*whole[1:])
    else:
        total = whole.n or np.nan
    if any(given) or not np.isfinite(own).any():
        own = _first(own, n)
        if np.isfinite(own).any() and (
            any(given) or share
        ):  # the column tells only which are smaller
            own = own * total / np.nanmax(own)
    if not np.isfinite(own).any():
        own = np.full(len(own), float(total))
    if np.isnan(own).all():
        raise ValueError(
            f"{source} does not give the sample size. Give {option('n')}, or {option('cases')} "
            f"and {option('controls')}."
        )
    return own, share


def _texts(values: np.ndarray, upper: bool = False) -> np.ndarray:
    """With "." for a missing one. They have few distinct values."""
    codes, distinct = pd.factorize(values)
    return np.array(
        ["." if is_missing(own) else own.upper() if upper else own for own in distinct], object
    )[codes]


def _variants(found: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """An ID such as 1:12345 stands in for an absent position. A variant with neither is at 0."""
    effect = _texts(found["effect_allele"], True)
    other = np.full(len(effect), ".", object)
    for values in (_texts(own, True) for role, own in found.items() if role.startswith("other")):
        other = np.where((other == ".") & (values != effect), values, other)
    ids = found.get("id", np.full(len(effect), ".", object))
    if "," in "".join(ids):  # FinnGen lists every rsID
        ids = np.array([own.partition(",")[0] for own in ids], object)
    ids = np.where(pd.Index(ids, dtype=object).isin(["", "NA", "#NA", "nan"]), ".", ids)
    if {"chrom", "pos"} <= found.keys():
        chrom, positions = _texts(found["chrom"]), found["pos"]
    else:
        sites = pd.Series(ids, dtype=object).str.extract(_SITE)
        chrom, positions = (
            sites[0].to_numpy(object, na_value="."),
            sites[1].to_numpy(np.float64, na_value=0),
        )
    positions = np.nan_to_num(positions, posinf=0).clip(0, 1e12).astype(np.int64)
    return {
        "id": ids,
        "chrom": chrom,
        "pos": positions,
        "effect_allele": effect,
        "other_allele": other,
    }
