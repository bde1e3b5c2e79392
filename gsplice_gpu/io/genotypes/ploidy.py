"""Which samples of a VCF have their DS on a haploid's scale, from 0 to 1.

One site cannot tell: an uncertain haploid call is written ".", like a missing diploid one, and a
rare variant's dosages stay below 1 on either scale. So ploidy is decided for each sample and
chromosome, and the scale for the file, in a read of its own.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...data.wording import Log
from ..annotations.chromosomes import plain_name

log = Log(__name__)

ABOVE_ONE = 1.01  # dosages are rounded
_SEX_LINKED = {"X", "Y", "Z", "W", "MT", "23", "24", "26"}
#: The part of the human X that is outside the pseudoautosomal regions of both GRCh37 and GRCh38.
_CORE = range(2_781_480, 154_931_044)
#: Σ p² over the variants. At log 2, half of the diploid samples have two copies somewhere.
_LEAST_EVIDENCE = np.log(2)
_EM_STEPS = 200


class Written(NamedTuple):
    """One site's DS, with NaN where missing, and what its other fields show of each sample.

    Attributes
    ----------
    single : the sample has a value for one haplotype.
    paired : it has room for two, though they may be missing.
    """

    chrom: str
    pos: int
    dosages: np.ndarray
    single: np.ndarray
    paired: np.ndarray

    @property
    def may_be_haploid(self) -> bool:
        sex_linked = plain_name(self.chrom) in _SEX_LINKED
        return bool(self.single.any()) or (sex_linked and not self.paired.all())


class _Tally:
    """What some sites show of each sample."""

    def __init__(self) -> None:
        self.single, self.paired, self.high = np.zeros((3, 1), bool)
        self.total, self.means = np.zeros(1), list[float]()

    def add(self, site: Written) -> None:
        self.single, self.paired = self.single | site.single, self.paired | site.paired
        self.high = self.high | (~site.paired & (site.dosages > ABOVE_ONE))
        if (known := ~np.isnan(site.dosages)).any():
            self.means.append(float(site.dosages[known].mean()))
            self.total = self.total + np.where(known, site.dosages, self.means[-1])

    def by_dosages(self) -> np.ndarray | None:
        """The haploid samples, from DS alone; None if there are too few common variants.

        A sample that is never above 1 has, at frequency p and dosage g, a likelihood ratio of
        2⁻ᵍ / (1 − p) for being haploid. The share of haploids is found by EM.
        """
        means, share = np.array(self.means), float(np.mean(~self.high))
        if np.sum((means / 2) ** 2) < _LEAST_EVIDENCE:
            return None
        for _ in range(_EM_STEPS):
            share = min(max(share, 1e-9), 1 - 1e-9)
            ratio = -np.log1p(-np.minimum(means / (2 - share), 0.999)).sum()
            odds = ratio - np.log(2) * self.total + np.log(share / (1 - share))
            chance = np.exp(-np.logaddexp(0, -odds))
            share = float(np.mean(chance * ~self.high))
        return ~self.high & (chance > 0.5)


class Ploidy:
    """`sites` are all those of the file `name` that may be haploid."""

    def __init__(self, name: str, sites: Iterable[Written]) -> None:
        tallies = defaultdict[str, dict[bool, _Tally]](lambda: defaultdict(_Tally))
        self._from_zero_to_two = False
        for site in sites:
            tallies[site.chrom][site.pos in _CORE].add(site)
            self._from_zero_to_two |= bool((site.dosages[site.single] > ABOVE_ONE).any())
        self._haploid: dict[tuple[str, bool], np.ndarray] = {}
        for chrom, parts in tallies.items():
            haploid = _haploid(name, chrom, parts)
            for core, tally in parts.items():
                pseudoautosomal = (haploid & tally.high).any() and not tally.single.any()
                self._haploid[chrom, core] = haploid & ~pseudoautosomal

    def doubled(self, site: Written) -> np.ndarray:
        """The site's dosages from 0 to 2."""
        haploid = self._haploid.get((site.chrom, site.pos in _CORE))
        if haploid is None or self._from_zero_to_two:
            return site.dosages
        pseudoautosomal = 2 * (haploid & site.paired).sum() > haploid.sum()
        halved = site.single | (haploid & ~site.paired & ~pseudoautosomal)
        halved &= site.dosages <= ABOVE_ONE
        return np.where(halved, 2 * np.minimum(site.dosages, 1), site.dosages)


def _haploid(name: str, chrom: str, parts: dict[bool, _Tally]) -> np.ndarray:
    tally = parts.get(True) or parts[False]
    single = np.any([part.single for part in parts.values()], axis=0)
    if single.any() or tally.paired.any() or plain_name(chrom) in ("Y", "W", "MT"):
        return single | (~tally.paired & ~tally.high)
    found = tally.by_dosages()  # 23, 24 and 26 are autosomes unless this shows otherwise
    if found is None and not tally.high.all():
        log.warning(
            "%s: nothing tells which samples are haploid on chromosome %s, so DS is taken to run "
            "from 0 to 2 in all of them. If it stops at 1 in males, export the file with GT.",
            *(name, chrom),
        )
    elif found is not None and found.any():
        log.warning(
            "%s has no calls on chromosome %s. %d sample[s] whose DS never exceeds 1 there "
            "[is|are] taken to be haploid, and it is doubled.",
            *(name, chrom, found.sum()),
        )
    return single if found is None else found
