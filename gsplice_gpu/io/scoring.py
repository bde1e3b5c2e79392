"""Score genotypes with a model's variants, and say what the absent or doubtful ones cost."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from ..columns.coefficients import Coefficients
from ..data.wording import Log, option
from ..designs.genotypes import Genotypes, some_calls, variant_names
from ..fitting.prediction import linear_predictor
from .frequencies import FEWEST_CALLS
from .genotypes.sex import Sexes
from .matching import match
from .tables.text import examples

log = Log(__name__)

_NAMED, _BY_CHANCE = 10, 1e-3
#: A lower call rate counts as absence. Sequencing a panel at low depth can well leave a third.
_AS_ABSENT = 0.1
_NOTES = {
    "strand by frequency": "%d variant[s] could be read either way round, as A/T and C/G can. "
    "[It is|They are] taken to be on the strand that fits the training frequencies: %s.",
    "in doubt": "%d variant[s] could be read either way round, as A/T and C/G can, and the "
    "frequencies do not settle it or disagree with training: %s. Check the strand.",
    "ID and position disagree": "%d variant[ is|s are] matched by ID, although the file has "
    "another with [its|their] position and alleles: %s. Check that the file's IDs "
    "mean the same as the model's.",
}


class Score(NamedTuple):
    """For each sample, the sum of the weights times its allele counts, and the share of the
    variants that it has a call at; and the table of `Match`."""

    values: np.ndarray
    call_rate: np.ndarray
    table: pd.DataFrame


def score(
    features: pd.DataFrame,
    weights: np.ndarray,
    X: Genotypes,
    max_absent: float,
    judges_samples: bool,
) -> Score:
    """If it `judges_samples`, one that lacks over `max_absent` of its calls gets NaN."""
    columns, swapped, table = match(features, X)
    found, means = columns >= 0, features["mean"].to_numpy(np.float64)
    absent = (
        f"{(~found).sum()} of the model's {len(found)} variants are absent "
        f"({(table['status'] == 'other alleles').sum()} of them present with other alleles)"
    )
    variances = means * (2 - means) / 2 * np.sum(weights.reshape(len(means), -1) ** 2, axis=1)
    table.insert(table.shape[1] - 1, "variance_share", variances / (variances.sum() or 1))

    def named(mask: np.ndarray | pd.Series, limit: int = _NAMED) -> str:
        rows = np.flatnonzero(mask)
        heaviest = rows[np.argsort(-variances[rows], kind="stable")[: limit + 1]]
        return examples(variant_names(features.iloc[heaviest]), limit)

    if "selected" in features:  # among so many, the few that matter most could be lost
        selected = features["selected"].to_numpy(bool)
        if (lost := selected & ~found).sum() > max_absent * selected.sum():
            raise ValueError(
                f"{lost.sum()} of the {selected.sum()} variants in the model's groups are "
                f"absent: {named(lost, 3)}. {_at_most(max_absent)}"
            )
    if (~found).mean() > max_absent or not found.any():
        raise ValueError(f"{absent}: {named(~found, 3)}. {_at_most(max_absent)}")
    log.info(
        "%d variant[s] matched, %d with [its|their] alleles swapped, %d on the other strand and "
        "%d by position.",
        *(found.sum(), swapped.sum(), table["complemented"].sum()),
        (table["matched_by"] == "position").sum(),
    )
    if not found.all():
        log.warning("%s: %s. They take their training mean.", absent, named(~found, 3))
    if (uncalled := (table["status"] == "hardly called").to_numpy()).any():
        log.warning(
            "%d variant[ is|s are] called in under half of the samples: "
            "%s. Missing calls take the training mean.",
            *(uncalled.sum(), named(uncalled)),
        )
    for note, message in _NOTES.items():
        if (noted := table["note"] == note).any():
            log.warning(message, noted.sum(), named(noted))
    centres = np.where(swapped, 2 - means, means)[found]
    signed = np.where(swapped, -weights.T, weights.T).T[found]
    eta = _sums(X, columns[found], centres, signed) + means @ weights
    gaps = 1 - table["call_rate"].to_numpy(np.float64, na_value=0.0)
    lost = gaps > 1 - _AS_ABSENT
    if (share := _lost_share(variances, gaps * lost, eta)) > max_absent:
        raise ValueError(
            f"The absent variants carry about {share:.0%} of the score's variance. The heaviest "
            f"are {named(lost, 3)}. {_at_most(max_absent)}"
        )
    # A female lacks Y, but no call.
    due = ~X.variants["chrom"].iloc[columns].isin(Sexes.of(X).limited).to_numpy() | ~found
    calls = _calls(X, columns[found & due], 1 - gaps[found & due])
    present = (due & ~lost).sum()
    if (failed := _too_few_calls(X, present - calls, present, max_absent) & judges_samples).any():
        log.warning(
            "%d sample[ lacks|s lack] calls at over %.0f%% of the model's variants, and get[s|] "
            "NA: %s. To score [it|them], raise %s.",
            *(failed.sum(), 100 * max_absent, examples(X.samples["iid"][failed])),
            option("max_absent"),
        )
    return Score(
        np.where(failed, np.nan, eta.T).T, calls / due.sum() if due.any() else calls + 1, table
    )


def _sums(
    X: Genotypes, columns: np.ndarray, centres: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Of the weights times what the calls are above `centres`. A missing call adds nothing."""
    coefficients = Coefficients(columns, centres, weights, weights[:0], 0.0)
    return linear_predictor(coefficients, X, np.zeros((len(X), 0)))


def _calls(X: Genotypes, columns: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """At how many of the columns each sample has a call, which alone sees a change of centre."""
    if not len(gappy := columns[rates < 1]):
        return np.full(len(X), float(len(columns)))
    ones = np.ones(len(gappy))
    counted = _sums(X, gappy, 0 * ones, ones) - _sums(X, gappy, ones, ones)
    return np.rint(counted) + len(columns) - len(gappy)


def _too_few_calls(X: Genotypes, gaps: np.ndarray, count: int, max_absent: float) -> np.ndarray:
    """Of a small model's `count` variants, a sound sample may lack a large share by chance."""
    if (few := gaps > max_absent * count).any():
        usual = np.isnan(some_calls(X[few], 0, 200)).mean(axis=1)
        few[few] = (usual > max_absent) | (bdtrc(gaps[few] - 1, count, usual) < _BY_CHANCE)
    return few


def _lost_share(variances: np.ndarray, gaps: np.ndarray, eta: np.ndarray) -> float:
    """Weights of linked variants may cancel. The score then varies less than its terms' sum."""
    lost, left = variances @ gaps, variances @ (1 - gaps)
    if len(eta) >= FEWEST_CALLS:
        left = min(left, np.sum(eta.var(axis=0)))
    return lost / (lost + left) if lost else 0.0


def _at_most(max_absent: float) -> str:
    return (
        f"At most {max_absent:.0%} may be. Check the variant IDs and the genome build, or raise "
        f"{option('max_absent')}."
    )
