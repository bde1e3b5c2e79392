"""Signs of a slip in the input. The result would be wrong, so each is refused."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from .wording import counted, for_user, option

#: Codes for no answer, in UK Biobank, NHANES, dbGaP and PLINK.
_CODES = frozenset(
    [*range(-13, 0), -17, -21, -23, -27, -121, -313, -818, 7, 8, 9]
    + [
        sign * int(digit * (width - 1) + last)
        for sign in (1, -1)
        for width in range(2, 10)
        for digit, last in ("66", "77", "88", "97", "98", "99")
    ]
)
#: Codes for a missing call among allele counts, as BLUPF90, FImpute, AlphaImpute and others write.
NO_CALL = (5, 9, 99, 999, -1, -9, -99, -999)
_GLANCE = 200  # rows, and five times as many columns
_MOST_CODED = 0.3  # of the samples; more, in a short code, is a level of the scale
_OPPOSITE = re.compile(
    r"(is )?(right )?(cens(or(ed|ing)?)?|cnsr|alive|living|surviv(ed|or)|event free|no event)"
)
_SURE_Z = 3.0
#: In widths of the training range: how far most values, or any one, must lie outside it.
_MOST_BEYOND, _ANY_BEYOND = 0.25, 10.0


def answer_codes(values: np.ndarray) -> list[int]:
    """Repeated values that are usual codes for no answer, and stand apart from the rest."""
    values = values[np.isfinite(values)]
    if not len(values) or _CODES.isdisjoint([values.min(), values.max()]):
        return []
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) != 3 and np.array_equal(levels, -levels[::-1]):  # a scale, or contrasts
        return []
    high = _apart_at_the_top(levels, counts, 1)
    inner = slice(len(levels) - high)
    low = _apart_at_the_top(-levels[inner][::-1], counts[inner][::-1], -1)
    return [int(level) for level in (*levels[:low], *levels[inner.stop :])]


def _apart_at_the_top(levels: np.ndarray, counts: np.ndarray, sign: int) -> int:
    """How many of the highest levels are codes. They are the data's values times `sign`."""
    found = 0
    for count in range(1, min(len(levels) - 1, 6)):
        code, rest, sizes = levels[-count], levels[:-count], counts[:-count]
        if code <= 0 or sign * code not in _CODES:
            break
        coded, gap = counts[-count:].sum(), code - rest[-1]
        spread = np.sqrt(np.cov(rest, fweights=sizes, ddof=0))
        if coded < 2 or coded > counts.sum() * (0.9 if code > 50 else _MOST_CODED):
            continue
        if sign < 0 and rest[-1] <= 0:  # nothing else is negative
            apart = gap > 1 or (rest % 1).any() or count > 1 or _out_of_line(counts)
            apart &= count == 1 or (rest % 1).any() or (np.diff(levels[-count - 1 :]) > 1).any()
        elif (rest % 1).any():
            apart = gap > spread * (2 if code < 7 else 1)  # a trait may be clipped at ±3
        else:  # the sparse tail of counts has gaps and pairs too
            apart = gap >= max(3, spread) and (coded > 3 or sizes[-1] >= 10 or gap > 10 * spread)
        found = count if apart and counts[-count:].max() > 1 else found
    return found


def _out_of_line(counts: np.ndarray) -> bool:
    """Whether −1, the last level, breaks the shape of the 0, 1, 2 … before it."""
    one, zero, minus = counts[-3:]
    if len(counts) == 3:
        return bool(minus < 0.1 * counts.sum() and 2 * minus < min(zero, one))
    spike = one > zero and minus - zero > _SURE_Z * np.sqrt(minus + zero)
    return bool(spike or (len(counts) > 6 and zero == counts.max() and 4 * minus < zero))


def refuse_codes(values: np.ndarray, name: str) -> None:
    if codes := list(map(str, answer_codes(values))):
        remedy = for_user("remove those rows", f"give --missing-values={','.join(codes)}")
        raise ValueError(
            f"{name} has the value {' and '.join(codes)} in "
            f"{counted(np.isin(values, list(map(int, codes))).sum(), 'sample')}, apart from its "
            f"other values. If that is a code for no answer, {remedy}. If it is a real value, give "
            f"{option('missing_values', 'none')}."
        )


def glance(X: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
    """Some evenly spaced rows and columns."""
    columns = np.arange(X.shape[1]) if columns is None else columns
    rows = np.arange(0, len(X), -(-len(X) // _GLANCE))
    return X[np.ix_(rows, columns[:: max(len(columns) // (5 * _GLANCE), 1)])]


def no_call_code(values: np.ndarray) -> float | None:
    """The one other value in a matrix of 0, 1 and 2, if that is a usual code for a missing call."""
    if values.size < 200 or not (values == 2).any() or not (values == 0).any():
        return None
    others = values[~((values == 0) | (values == 1) | (values == 2) | np.isnan(values))]
    alone = len(others) and others[0] in NO_CALL and (others == others[0]).all()
    return float(others[0]) if alone and 2 * len(others) < values.size else None


def refuse_carriers_only(calls: np.ndarray) -> None:
    """Of one-sample VCFs that were merged, or of what PLINK has then made of them."""
    missing, (none, one, two) = np.isnan(calls).mean(), (np.sum(calls == k) for k in range(3))
    # PLINK 1 would count the reference allele, as the rarer among the calls.
    turned = min(none, two) <= 0.001 * one and one > 0.6 * (none + one + two)
    if missing > 0.2 and one + two > 100 and (none == 0 or turned):
        raise ValueError(
            f"{missing:.0%} of the calls are missing, and nobody is homozygous for the reference. "
            "So it is when one-sample VCFs are merged, and only carriers have a call. Call the "
            "samples jointly, or merge them with `bcftools merge --missing-to-ref`."
        )


def refuse_opposite_event(name: str, value: str) -> None:
    words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name).strip().lower()
    if re.search(rf"(?<!not )\b({_OPPOSITE.pattern})\b", words):
        raise ValueError(
            f"The event column is named {name!r}, which says the opposite, so {value} may mark "
            "either the events or the censored samples. Name it 'event', with 1 for an event."
        )


def refuse_unlogged_offset(counts: np.ndarray, offset: np.ndarray) -> None:
    """By Vuong's test of the offset against its logarithm, which needs no Poisson variance."""
    if offset.min() < 0 or not np.ptp(offset) or counts[offset == 0].any():
        return
    counts, offset = counts[offset > 0], offset[offset > 0]

    def log_likelihoods(logs: np.ndarray) -> np.ndarray:
        logs = logs - logs.max()
        logs = logs + np.log(counts.sum() / np.exp(logs).sum())
        return counts * logs - np.exp(logs)

    gains = log_likelihoods(np.log(offset)) - log_likelihoods(offset)
    if gains.sum() > _SURE_Z * np.sqrt(len(gains) * gains.var()) + 1e-6:
        raise ValueError(
            f"The offset runs from {offset.min():g} to {offset.max():g}, and the counts follow its "
            "logarithm far better. It is on the log scale: give the logarithm of the exposure. If "
            "it is that already, subtract its mean."
        )


def refuse_outside_training(values: np.ndarray, name: str, low: float, high: float) -> None:
    values = values[np.isfinite(values)]
    if not len(values) or high <= low:
        return
    beyond = np.maximum(low - values, values - high) / (high - low)
    if np.median(beyond) > _MOST_BEYOND or beyond.max() > _ANY_BEYOND:
        raise ValueError(
            f"The covariate {name} runs from {values.min():g} to {values.max():g}, far outside the "
            f"{low:g} to {high:g} of training. Check its units and its codes for missing values. "
            f"If they are right, give {option('extrapolate', True)}."
        )


def refuse_other_order(ids: pd.Index | None, **arguments: Any) -> None:
    """A pandas argument that has the labels `ids`, or the first one's, in another order."""
    moved = []
    for name, value in arguments.items():
        if isinstance(value, pd.Series | pd.DataFrame):
            ids = value.index if ids is None else ids
            axes = value.axes if name == "kinship" else [value.index]
            moved += [name] * any(_is_reordered(own, ids) for own in axes)
    if moved:
        raise ValueError(
            f"The index of {' and '.join(moved)} has the same samples as X, in another order. To "
            "pair the rows by label, reorder with .loc; by position, use .reset_index(drop=True) "
            "on each, or .to_numpy()."
        )


def _is_reordered(labels: pd.Index, ids: pd.Index) -> bool:
    if len(labels) != len(ids) or labels.equals(ids):
        return False
    if isinstance(labels, pd.MultiIndex) and not isinstance(ids, pd.MultiIndex):
        labels = labels.get_level_values(-1)  # FID and IID
    if labels.dtype.kind != ids.dtype.kind:  # a .fam has IDs as text
        labels, ids = labels.map(str), ids.map(str)
    return not labels.equals(ids) and set(labels) == set(ids)
