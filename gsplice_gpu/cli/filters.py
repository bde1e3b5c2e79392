"""Apply the flags that leave samples and variants out, and log what each one removes."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from types import SimpleNamespace

import numpy as np

from ..designs.choice import allele_counts
from ..io import Genotypes
from ..io.genotypes import filters
from .sources import Source

log = logging.getLogger(__name__)

_BY_COUNTS = ("geno", "maf", "mac")


def _passing(count: int, masks: Mapping[str, np.ndarray], kind: str) -> np.ndarray:
    kept = np.ones(count, bool)
    for flag, mask in masks.items():
        removed, kept = (kept & ~mask).sum(), kept & mask
        log.info("--%s removes %d %s, and %d remain.", flag, removed, kind, kept.sum())
        if not kept.any():
            raise ValueError(f"--{flag} leaves no {kind}. Check it against the data.")
    return kept


def _given(arguments: SimpleNamespace, *flags: str) -> Iterator[str]:
    return (flag for flag in flags if getattr(arguments, flag) not in (None, (), []))


def samples_in_view(arguments: SimpleNamespace, source: Source) -> np.ndarray:
    samples, masks = source.X.samples, {}
    for flag in _given(arguments, "keep", "remove"):
        if not (samples["iid"] != "").any():
            raise ValueError(f"--{flag} needs sample IDs, and {source.name} has none.")
        masks[flag] = filters.listed_samples(getattr(arguments, flag), samples) == (flag == "keep")
        if flag == "remove" and masks[flag].all():
            log.warning("--remove names no sample of the data.")
    return _passing(len(samples), masks, "samples")


def features_in_view(arguments: SimpleNamespace, source: Source) -> np.ndarray:
    """The filters that need no calls."""
    features, are_variants = source.features, isinstance(source.X, Genotypes)
    for flag in _given(arguments, "chr", *_BY_COUNTS):
        if not are_variants:
            raise ValueError(f"--{flag} filters genotype files, and cannot be used with --matrix.")
    masks = {}
    if arguments.chr:
        masks["chr"] = filters.on_chromosomes(arguments.chr, features["chrom"])
    for flag in _given(arguments, "extract", "exclude"):
        listed = filters.listed_variants(getattr(arguments, flag), features["id"])
        masks[flag] = listed == (flag == "extract")
        if flag == "exclude" and not listed.any():
            log.warning("--exclude names no ID of the data.")
    return _passing(len(features), masks, "variants" if are_variants else "features")


def by_counts(arguments: SimpleNamespace, source: Source, rows: np.ndarray) -> np.ndarray:
    """Which variants pass --geno, --maf and --mac in the samples `rows`."""
    limits = {flag: getattr(arguments, flag) for flag in _given(arguments, *_BY_COUNTS)}
    if not limits or not isinstance(source.X, Genotypes):
        return np.ones(len(source.features), bool)
    masks = filters.frequent(*allele_counts(source.X[rows]), int(rows.sum()), limits)
    return _passing(len(source.features), masks, "variants")
