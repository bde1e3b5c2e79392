"""The labels of categories: which are one level, and which of two means that something happened."""

from __future__ import annotations

import logging
import re
import unicodedata
from collections.abc import Iterable

import pandas as pd

log = logging.getLogger(__name__)

_SHORT_FORMS = ({"m": "male", "f": "female"}, {"y": "yes", "n": "no"}, {"t": "true", "f": "false"})
_YES = re.compile(
    r"cases?|affected|y(es)?|t(rue)?|pos(itive)?|present|disease|diseased|sick|patients?|event"
    r"|dead|death|died|deceased|relapse|progression|1\s*:.*"  # cBioPortal's 1:DECEASED
)
_NO = re.compile(
    r"controls?|ctrl|unaffected|no?|none|never|false|neg(ative)?|absent|healthy|normal|censored"
    r"|alive|living|0\s*:.*"
)
_NEGATION = re.compile(
    r"(?:(?:no|not|never|without)[\s_.-]+(?:an? )?|non[\s_.-]*|un|no)(.+)"
    r"|(.+?)[\s_.-]*(?:free|neg(?:ative)?|absent|no|[-−])"
)
_AFFIRMATION = re.compile(
    r"(?:(?:with|has|ever)[\s_.-]*)?(.+?)(?:[\s_.-]*(?:pos(?:itive)?|present|yes|\+))?"
)


def level_key(label: str) -> str:
    """The same for "North-East", "north east" and "NORTH_EAST."."""
    if re.fullmatch(r"([a-z])\1", label, re.I):  # AA, Aa and aa are genotypes
        return label
    folded = unicodedata.normalize("NFKC", label).casefold().rstrip(".\0")
    return re.sub(r"(?<=[^\W\d])([\s_]+(?=\w)|[\s_-]+(?=[^\W\d]))", "", folded)


def spellings(labels: Iterable[str]) -> dict[str, str]:
    """For each label, the first of them that means the same."""
    keys = {label: level_key(label) for label in labels}
    for short in _SHORT_FORMS:
        if set(keys.values()) <= {*short, *short.values()}:
            keys = {label: short.get(key, key) for label, key in keys.items()}
    first: dict[str, str] = {}
    return {label: first.setdefault(key, label) for label, key in keys.items()}


def with_one_spelling(column: pd.Series) -> pd.Series:
    """Each level of a text column in its commonest spelling."""
    counts = column.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    usual = spellings(counts.index)
    if not (merged := [label for label in usual if usual[label] != label]):
        return column
    log.info(
        "In %s, spellings such as %r and %r are one.", column.name, merged[0], usual[merged[0]]
    )
    return column.map(usual).astype(object)


def truth_of(label: str, others: Iterable[str]) -> bool | None:
    """Whether a lower-case label says yes or no, by itself or beside the `others` of its column."""
    others = set(others) - {label}
    if _YES.fullmatch(label):
        return True
    if _NO.fullmatch(label) or (label == "f" and others <= {"t"}):
        return False
    if len(others) != 1:
        return None
    (other,) = others
    if _NO.fullmatch(other) or _YES.fullmatch(other):
        return not _YES.fullmatch(other)
    return True if _negates(other, label) else False if _negates(label, other) else None


def _negates(label: str, other: str) -> bool:
    denied, stated = _NEGATION.fullmatch(label), _AFFIRMATION.fullmatch(other)
    if not (denied and stated):
        return False
    what = level_key(denied[1] or denied[2])
    return what in (level_key(other), level_key(stated[1]))
