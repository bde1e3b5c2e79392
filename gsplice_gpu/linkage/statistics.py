"""A study's summary statistics, lined up with a panel and checked against its LD."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..data.wording import Log
from ..designs.base import Design
from .ancestry import confounding
from .consistency import MEDIAN_CHI2, Consistency
from .correlations import FEWEST_COPIES, Correlations
from .decay import Decay
from .model import Linkage

log = Log(__name__)

FEWEST_SAMPLES = 100
#: A stated sample size gives way if the standard error implies one that differs by this factor.
_OTHER_SIZE = 1.5
_MOST_SET_ASIDE, _FEW = 0.1, 20  # a share of the variants; and a count that is never too many
_ENOUGH, _BY_CHANCE = 100, 1.3  # frequencies to tell drift by; and sampling variances that are none
_MOST_CONFOUNDING = 0.2
_MOST_DRIFT = 0.04  # which leaves a panel of any size worth 25 samples


class Statistics(NamedTuple):
    """For each of a panel's columns, with a z of NaN where the study lacks it.

    Attributes
    ----------
    z : for the allele that the column counts.
    errors, frequencies : the standard error, and that allele's frequency; NaN if not given.
    log_odds : whether effects are log odds ratios, and `n` is effective.
    """

    z: np.ndarray
    n: np.ndarray
    errors: np.ndarray
    frequencies: np.ndarray
    log_odds: bool = False

    def of(self, columns: np.ndarray) -> Statistics:
        z, n, errors, frequencies = (own[columns] for own in self[:4])
        return Statistics(z, n, errors, frequencies, self.log_odds)


class Study(NamedTuple):
    """The variants that can be fitted, numbered as in its `linkage`.

    Attributes
    ----------
    variants : for each of the panel's columns, its variant; or −1 if it is not used.
    z : √n times the correlation with the trait. It is 0 for a variant that is set aside.
    units : the effect of one allele that goes with a z of 1.
    means : for each of the panel's columns, the mean allele count; in the study, if it is given.
    n : the usual sample size.
    inflation : the factor by which the χ² were lowered.
    """

    linkage: Linkage
    consistency: Consistency
    variants: np.ndarray
    z: np.ndarray
    units: np.ndarray
    means: np.ndarray
    n: float
    inflation: float


def checked(statistics: Statistics, design: Design, places: np.ndarray) -> Study:
    """The design is the panel. One that does not fit the statistics is refused."""
    if design.shape[0] < FEWEST_SAMPLES:
        raise ValueError(
            f"The panel has {design.shape[0]} samples, and LD needs at least {FEWEST_SAMPLES}."
        )
    panel = Correlations(design, given := np.flatnonzero(~np.isnan(statistics.z)), places)
    if rare := len(given) - len(panel):
        log.info(
            "%d variant[ is|s are] left out, with under %d copies of an allele in the panel.",
            *(rare, FEWEST_COPIES),
        )
    if not len(panel):
        raise ValueError("No variant of the statistics varies enough in the panel.")
    z, n, errors, frequencies = statistics.of(panel.columns)[:4]
    apart = _drift(n, errors, frequencies, panel)
    n = _sizes(n, errors, frequencies, panel)
    z = z * (shrunk := (1 + z**2 / n) ** -0.5)
    linkage = Linkage(panel, Decay(panel).drifted(apart), n)
    if drift := (found := Consistency(linkage, z)).drift(z):
        decay = linkage.decay.drifted(apart + drift)
        found = Consistency(linkage := Linkage(panel, decay, n), z)
    _report(linkage, found, drift)
    if (added := confounding(panel, linkage.decay, z)) > _MOST_CONFOUNDING:
        raise ValueError(
            f"Ancestry confounds the statistics: the panel's first principal component adds "
            f"{added:.2f} to their mean χ², so false groups would enter. Use statistics that were "
            "adjusted for principal components, or are from a mixed model."
        )
    if (inflation := found.inflation(z)) > 1:
        log.info(
            "The statistics are inflated by %.2f beyond what true effects explain, so each χ² is "
            "divided by that.",
            inflation,
        )
    z = z * found.kept / np.sqrt(inflation)
    variants = np.full(design.shape[1], -1)
    variants[panel.columns[found.kept]] = np.flatnonzero(found.kept)
    standard = (1 + statistics.log_odds) / (panel.spreads * np.sqrt(n))
    units = np.sqrt(inflation) * np.where(np.isnan(errors), standard, errors / shrunk)
    means = np.ones(design.shape[1])
    means[panel.columns] = np.where(np.isnan(frequencies), panel.means, 2 * frequencies)
    return Study(linkage, found, variants, z, units, means, float(np.median(n)), inflation)


def _drift(
    n: np.ndarray, errors: np.ndarray, frequencies: np.ndarray, panel: Correlations
) -> float:
    """`Decay.drift`, from the angles 2 arcsin √p, which vary by twice Fst at any frequency.

    Where none is given, a standard error tells a frequency that is far from a half.
    """
    ours = panel.means / 2
    if np.isnan(frequencies).all() and not np.isnan(errors).all():
        ours, ratios = np.minimum(ours, 1 - ours), 1 / (n * errors**2 * panel.spreads**2)
        products = np.minimum(ours * (1 - ours) * ratios / np.nanmedian(ratios), 0.25)
        frequencies = np.where(ours < 0.25, 0.5 - np.sqrt(0.25 - products), np.nan)
    steps = 2 * (np.arcsin(np.sqrt(frequencies)) - np.arcsin(np.sqrt(ours)))
    if len(steps := steps[~np.isnan(steps)]) < _ENOUGH:
        return 0.0
    return max(float(np.median(steps**2)) / MEDIAN_CHI2 - _BY_CHANCE / (2 * panel.size), 0)


def _sizes(
    stated: np.ndarray, errors: np.ndarray, frequencies: np.ndarray, panel: Correlations
) -> np.ndarray:
    """A standard error falls with the root of n times the variant's variance. So it shows a
    variant that only some cohorts have, or that is poorly imputed, whatever n is stated."""
    known = ~np.isnan(frequencies)
    variances = np.where(known, 2 * frequencies * (1 - frequencies), panel.spreads**2)
    ratios = -np.log(stated * variances * errors**2)
    if np.isnan(ratios).all():
        return stated
    ratios -= np.nanmedian(ratios)
    chance = np.where(known, 0, 4 / (panel.spreads * np.sqrt(panel.size)))
    if (other := np.abs(ratios) > np.maximum(np.log(_OTHER_SIZE), chance)).any():
        log.info(
            "%d variant[ takes|s take] the sample size that the standard error implies.",
            other.sum(),
        )
    return np.where(other, np.minimum(stated * np.exp(ratios), stated.max()), stated)


def _report(linkage: Linkage, found: Consistency, misfit: float) -> None:
    """`misfit` is the part of the drift that only the z-scores showed."""
    count, decay = np.sum(~found.kept), linkage.decay
    if decay.drift + misfit > _MOST_DRIFT or count > max(_MOST_SET_ASIDE * len(found.kept), _FEW):
        raise ValueError(
            f"The panel does not fit the statistics. It differs from the study as populations with "
            f"an Fst of {decay.drift / 2:.3f} do, and {count / len(found.kept):.1%} of the "
            "z-scores contradict their neighbours'. Give a panel of the study's ancestry, and "
            "check the genome build and which column holds the effect allele."
        )
    log.info(
        "The panel's %d samples are worth %d unrelated ones of the study's ancestry. Its LD is "
        "used up to %d kb.",
        *(linkage.panel.size, round(1 / decay.noise), decay.reach // 1000),
    )
    log.info("%d variant[ is|s are] set aside, for contradicting [its|their] neighbours.", count)
