"""Score genotypes with a model's variants, and say what the absent or doubtful ones cost."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..columns.coefficients import Coefficients
from ..data.wording import Log, option
from ..designs.genotypes import Genotypes, variant_names
from ..fitting.prediction import linear_predictor
from .frequencies import FEWEST_CALLS
from .matching import match
from .tables.text import examples

log = Log(__name__)

_NAMED = 10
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


def score(
    features: pd.DataFrame, weights: np.ndarray, X: Genotypes, max_absent: float
) -> tuple[np.ndarray, pd.DataFrame]:
    """Each sample's sum of `weights` times allele counts, and the table of `Match`."""
    X, columns, swapped, table = match(features, X)
    found, means = columns >= 0, features["mean"].to_numpy(np.float64)
    names = np.array(variant_names(features), object)
    absent = (
        f"{(~found).sum()} of the model's {len(found)} variants are absent "
        f"({(table['status'] == 'other alleles').sum()} of them present with other alleles)"
    )
    variances = means * (2 - means) / 2 * np.sum(weights.reshape(len(means), -1) ** 2, axis=1)
    table.insert(table.shape[1] - 1, "variance_share", variances / (variances.sum() or 1))
    heaviest = np.argsort(-variances, kind="stable")

    def named(mask: np.ndarray | pd.Series, limit: int = _NAMED) -> str:
        return examples(names[heaviest[np.asarray(mask)[heaviest]]], limit)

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
    coefficients = Coefficients(columns[found], centres, signed, signed[:0], means @ weights)
    eta = linear_predictor(coefficients, X, np.zeros((len(X), 0)))
    gaps = 1 - table["call_rate"].to_numpy(np.float64, na_value=0.0)
    lost = gaps > 1 - _AS_ABSENT
    if (share := _lost_share(variances, gaps * lost, eta)) > max_absent:
        raise ValueError(
            f"The absent variants carry about {share:.0%} of the score's variance. The heaviest "
            f"are {named(lost, 3)}. {_at_most(max_absent)}"
        )
    return eta, table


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
