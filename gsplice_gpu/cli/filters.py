"""Apply the flags that leave samples and variants out, and log what each one removes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import cast

import numpy as np

from ..backend import choose_backend
from ..data.wording import Log
from ..designs.choice import allele_counts, dosage_variances
from ..designs.genotypes import has_dosages
from ..io import Genotypes
from ..io.annotations import grouping
from ..io.annotations.chromosomes import looks_like_chromosome
from ..io.genotypes import filters
from ..io.genotypes.sex import Sexes
from ..io.tables.text import examples
from .sources import Source

log = Log(__name__)

_BY_COUNTS = ("geno", "maf", "mac", "min_info")


def _passing(count: int, masks: Mapping[str, np.ndarray], kind: str) -> np.ndarray:
    kept = np.ones(count, bool)
    for flag, mask in masks.items():
        flag = flag.replace("_", "-")
        removed, kept = (kept & ~mask).sum(), kept & mask
        log.info(f"--%s removes %d {kind[:-1]}[s], and %d remain[s|].", flag, removed, kept.sum())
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
    for flag in _given(arguments, "chr", "exclude_regions", *_BY_COUNTS):
        if not are_variants:
            flag = flag.replace("_", "-")
            raise ValueError(
                f"--{flag} filters genotypes, and cannot be used with --matrix without --map."
            )
    masks = {}
    if arguments.chr:
        masks["chr"] = filters.on_chromosomes(arguments.chr, features["chrom"])
    for flag in _given(arguments, "extract", "exclude"):
        listed = filters.listed_variants(getattr(arguments, flag), features["id"])
        masks[flag] = listed == (flag == "extract")
        if flag == "exclude" and not listed.any():
            log.warning("--exclude names no ID of the data.")
    if files := [(path, ()) for path in arguments.exclude_regions]:
        regions = grouping.regions_of(files, features)
        masks["exclude_regions"] = ~grouping.within(features, regions)
        present = set(features["chrom"].unique())
        if odd := [
            c for c in regions["chrom"] if c not in present and not looks_like_chromosome(c)
        ]:
            log.warning(
                "--exclude-regions names chromosomes that the data lack: %s.", examples(odd)
            )
        if masks["exclude_regions"].all():
            log.warning(
                "--exclude-regions covers no variant. Check its chromosome names and genome build."
            )
    if arguments.min_info is not None and not has_dosages(cast(Genotypes, source.X)):
        raise ValueError(
            "--min-info is computed from dosages, and these are hard calls, which all look well "
            "imputed. Give a file that has dosages, or list the good variants with --extract."
        )
    return _passing(len(features), masks, "variants" if are_variants else "features")


def by_counts(
    arguments: SimpleNamespace, source: Source, rows: np.ndarray, sexes: Sexes | None
) -> np.ndarray:
    """Which variants pass --geno, --maf, --mac and --min-info in the samples `rows`."""
    limits = {flag: getattr(arguments, flag) for flag in _given(arguments, *_BY_COUNTS)}
    if not (limits and sexes and isinstance(source.X, Genotypes)):
        return np.ones(len(source.features), bool)
    on_a_cluster = arguments.workers or arguments.scheduler  # this machine may then have no GPU
    backend = choose_backend("cpu" if on_a_cluster else arguments.device, source.X)
    totals, observed = allele_counts(X := source.X[rows], backend)
    counts, sexes = np.stack([totals, observed]), sexes.rows(rows)
    masks = filters.frequent(counts, sexes.of_single_copies(X), sexes.holders(X), limits)
    if "min_info" in limits:
        quality = filters.imputation_quality(
            totals, observed, dosage_variances(X, backend) * len(X)
        )
        masks["min_info"] = ~(quality < limits["min_info"])
    return _passing(len(source.features), masks, "variants")
