"""Sex chromosomes, as plink2 treats them: sex is a covariate beside them, and Y is of males alone.

Males are coded 0 or 2 on X, so their genotypes vary twice as much as females'. A trait that differs
between the sexes would then seem to go with X. In birds the roles are those of Z and W.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data.wording import Log
from ...designs.choice import allele_counts
from ...designs.genotypes import Genotypes, some_calls, without_calls
from ..annotations.chromosomes import plain_name

log = Log(__name__)

_STATED = {"1": 1.0, "m": 1.0, "male": 1.0, "2": 0.0, "f": 0.0, "female": 0.0}
_DIPLOID = ("XY", "PAR1", "PAR2")
_VARIANTS, _SAMPLES = 200, 500  # that are looked at
_FEWEST_AUTOSOMES = 18  # of the species that PLINK has codes for
#: Over what diploids would have, a haploid's heterozygotes are below the first, and a diploid's
#: above the second. At least so many must be expected.
_HAPLOID, _DIPLOID_FROM, _FEWEST_EXPECTED = 0.2, 0.45, 5.0
#: The shares of samples that may fit neither sex, and of its variance that covariates may leave.
_UNCLEAR, _LEFT = 0.1, 0.05


class Sexes(NamedTuple):
    """What genotypes show or state of sex.

    Attributes
    ----------
    male : (n,), 1 for a male, 0 for a female, and NaN if unknown.
    linked, limited : the chromosomes of which one sex has a single copy, and those of them that
        the other lacks; each with the first sex's value of `male`.
    """

    male: np.ndarray
    linked: dict[Any, int]
    limited: dict[Any, int]

    @staticmethod
    def of(X: Genotypes) -> Sexes:
        stated = X.samples["sex"] if "sex" in X.samples else pd.Series(index=range(len(X)))
        male = stated.map({s: _STATED.get(str(s).lower()) for s in stated.unique()})
        male = male.to_numpy(np.float64, na_value=np.nan, copy=True)
        if "chrom" not in X.variants:
            return Sexes(male, {}, {})
        names = {
            name: plain_name(str(name))
            for name in X.variants["chrom"].unique()
            if str(name).upper().removeprefix("CHR") not in _DIPLOID
        }
        roles = {name: own for name, own in names.items() if own in ("X", "Y", "Z", "W")}
        if {"IX", "XI"} <= set(names.values()):  # X is then the tenth, as in yeast
            roles = {}
        # One sex for all may be a placeholder.
        told = male if len(set(male[~np.isnan(male)])) > 1 else male * np.nan
        if not {"X", "Z"} & {*roles.values()}:
            roles |= _coded(X, names, told)
        for name in sorted(roles, key=lambda name: roles[name] in "YW"):
            if not (gaps := np.isnan(told)).any():
                break
            calls = _calls(X, name)
            hemizygous = _has_one_copy(calls) if roles[name] in "XZ" else _has_calls(calls)
            told[gaps] = (hemizygous if roles[name] in "XY" else 1 - hemizygous)[gaps]
        male = male if np.isnan(told).all() else told
        linked = {name: int(own in "XY") for name, own in roles.items()}
        return Sexes(male, linked, {name: linked[name] for name in roles if roles[name] in "YW"})

    def rows(self, rows: np.ndarray) -> Sexes:
        return self._replace(male=self.male[rows])

    def apply_to(self, X: Genotypes, y: np.ndarray | None = None) -> bool:
        """Whether X has variants on a sex chromosome, and both sexes. Not if sex is the trait."""
        known = ~np.isnan(self.male)
        if not (self.linked and X.variants["chrom"].isin(self.linked).any()):
            return False
        if len(set(self.male[known])) < 2:
            return False
        return y is None or y.ndim > 1 or len({*zip(y[known], self.male[known], strict=True)}) > 2

    def holders(self, X: Genotypes) -> np.ndarray:
        """For each variant, how many samples may have its chromosome."""
        counts = {name: np.sum(self.male != 1 - sex) for name, sex in self.limited.items()}
        return X.variants["chrom"].map(counts).to_numpy(np.float64, na_value=len(X))

    def of_single_copies(self, X: Genotypes) -> np.ndarray:
        """The part of `allele_counts` that is from samples with one copy of the chromosome."""
        counts, single = np.zeros((2, X.shape[1])), X.variants["chrom"].map(self.linked).to_numpy()
        for sex in (0, 1):
            if (rows := self.male == sex).any() and (columns := single == sex).any():
                counts[:, columns] = allele_counts(X[rows, columns])
        return counts

    def masked(self, X: Genotypes) -> Genotypes:
        """With no calls on Y in females."""
        for name, sex in self.limited.items():
            X = without_calls(X, self.male == 1 - sex, (X.variants["chrom"] == name).to_numpy())
        return X

    def added_to(self, covariates: np.ndarray) -> tuple[np.ndarray, SexEffect]:
        """With sex as the last, unless they already tell the sexes apart."""
        known, share = ~np.isnan(self.male), float(np.nanmean(self.male))
        male = np.where(known, self.male, share)
        base = np.column_stack([np.ones(len(male)), covariates - covariates.mean(axis=0)])[known]
        left = male[known] - base @ np.linalg.lstsq(base, male[known])[0]
        needed = bool(left.var() > _LEFT * male[known].var())
        log.info(
            "Sex chromosomes are tested, with sex %s: %d male[s], %d female[s] and %d unknown.",
            "added as a covariate" if needed else "among the covariates",
            *((self.male == 1).sum(), (self.male == 0).sum(), (~known).sum()),
        )
        if not needed:
            return covariates, SexEffect(share, 0.0)
        return np.column_stack([covariates, male]), SexEffect(share, None)


class SexEffect(NamedTuple):
    """The share of males in training, and what being male adds to the linear predictor.

    Until `taken_from` a fit, a `weight` of None says that it is the last covariate's.
    """

    share: Any
    weight: Any

    def taken_from(self, solution: Any) -> tuple[Any, SexEffect]:
        """The solution with the user's covariates alone, and this with its weight."""
        if self.weight is not None:
            return solution, self
        fitted = solution.coefficients
        others = fitted._replace(covariates=fitted.covariates[:-1])
        return replace(solution, coefficients=others), self._replace(weight=fitted.covariates[-1])

    def on(self, X: Any) -> tuple[Any, np.ndarray]:
        """X as it would have been fitted, and each sample's effect."""
        male = np.full(X.shape[0], np.nan)
        if isinstance(X, Genotypes):
            male, X = (sexes := Sexes.of(X)).male, sexes.masked(X)
        if (unknown := np.isnan(male)).any() and np.any(self.weight):
            log.info("%d sample[s] of unknown sex get[s|] the average of the sexes.", unknown.sum())
        return X, np.multiply.outer(np.where(unknown, self.share, male), self.weight)


def _spaced(places: np.ndarray, count: int) -> np.ndarray:
    return places[:: -(-len(places) // count)]


def _calls(X: Genotypes, chromosome: Any, rows: Any = slice(None)) -> np.ndarray:
    """Of some evenly spaced variants, with dosages rounded."""
    columns = _spaced(np.flatnonzero(X.variants["chrom"] == chromosome), _VARIANTS)
    return np.rint(some_calls(X[rows, columns], fewest=len(columns)))


def _coded(X: Genotypes, names: dict[Any, str], male: np.ndarray) -> dict[Any, str]:
    """PLINK numbers X and Y after the autosomes. The calls show whether these are they."""
    numbers = {int(own): name for name, own in names.items() if own.isdecimal()}
    each, found = [np.flatnonzero(male == sex) for sex in (1, 0)], {}
    if not all(map(len, each)):
        rows = np.sort(np.random.default_rng(0).permutation(len(X))[:_SAMPLES])
        for number, role, kinds in ((23, "X", _has_one_copy), (24, "Y", _has_calls)):
            if number in numbers and not np.isnan(kinds(_calls(X, numbers[number], rows))).all():
                found[numbers[number]] = role
        return found
    rows = np.concatenate([_spaced(own, _SAMPLES) for own in each])
    for number in (k for k in sorted(numbers)[-4:] if k > _FEWEST_AUTOSOMES):
        calls = _calls(X, numbers[number], rows)
        # (3, variants): how often each sex has each count.
        men, women = (
            np.array([np.mean(calls[male[rows] == sex] == k, axis=0) for k in range(3)])
            for sex in (1, 0)
        )
        enough = _FEWEST_EXPECTED / _HAPLOID / min(np.sum(male[rows] == sex) for sex in (0, 1))
        rarer = [np.sum(own.sum(axis=0) - own.max(axis=0)) for own in (men, women)]
        if women.sum() < _HAPLOID * men.sum() or rarer[0] > max(rarer[1] / _HAPLOID, enough):
            found[numbers[number]] = "Y"
        elif any(women[k].sum() > max(men[k].sum() / _HAPLOID, enough) for k in (1, 2)):
            found[numbers[number]] = "X"
    return found


def _two_kinds(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """1 where `low` and 0 where `high`, if nearly all samples are one or the other; else NaN."""
    clear = low.any() and high.any() and np.mean(low | high) > 1 - _UNCLEAR
    return np.where(clear & (low | high), low, np.nan)


def _has_one_copy(calls: np.ndarray) -> np.ndarray:
    """Such a sample has no heterozygote; or if it is coded 0 or 1, no homozygote."""
    called = ~np.isnan(calls)
    for count in (1, 2):
        shares = np.sum(calls == count, axis=0) / np.maximum(called.sum(axis=0), 1)
        ratios = np.sum(calls == count, axis=1) / np.maximum(called @ shares, 1e-9)
        usual = np.median(ratios[ratios >= 1]) if (ratios >= 1).any() else np.inf
        if usual < np.inf and usual * shares.sum() >= _FEWEST_EXPECTED:
            ratios = np.where(called @ shares > 0, ratios / usual, np.nan)
            kinds = _two_kinds(ratios < _HAPLOID / count**2, ratios > _DIPLOID_FROM / count**2)
            if not np.isnan(kinds).all():
                return kinds
    return np.full(len(calls), np.nan)


def _has_calls(calls: np.ndarray) -> np.ndarray:
    rates = np.mean(~np.isnan(calls), axis=1)
    return _two_kinds(rates > 0.7, rates < 0.3) if calls.shape[1] > 2 else rates * np.nan
