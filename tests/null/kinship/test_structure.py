"""Ancestry and relatives, found from the genotypes."""

import numpy as np
import pytest

from gsplice_gpu.backend import HOST
from gsplice_gpu.columns.basis import frame_of
from gsplice_gpu.designs import open_local
from gsplice_gpu.null.kinship.standardised import Standardised
from gsplice_gpu.null.kinship.structure import Genome, parts_of
from tests.support.mixed import polygenic, populations
from tests.support.traits import standard


def genome_and_frame(X, covariates=None):
    design, (n, p) = open_local(X, HOST), X.shape
    covariates = np.zeros((n, 0)) if covariates is None else covariates[:, None]
    genome = Genome(Standardised(design, np.arange(p), np.ones(n, bool)), None, None)
    return genome, frame_of(design, np.ones(n), covariates, True)[0]


def test_parts_keep_chromosomes_whole(rng):
    chromosomes = rng.permutation(np.repeat(np.arange(22), rng.integers(50, 300, 22)))
    parts = parts_of(np.arange(len(chromosomes)), chromosomes)
    assert len(set(zip(chromosomes, parts, strict=True))) == 22
    assert set(parts) == set(range(8))
    assert np.bincount(parts_of(np.arange(80), np.zeros(80, int))).tolist() == [10] * 8


def test_ancestry_is_an_axis_and_neither_linkage_nor_chance_is(rng):
    X, half = populations(rng, 600, 800, 0.05), np.arange(600) < 300
    X[:, 440:500] = rng.binomial(2, 0.4, (600, 1))
    genome, frame = genome_and_frame(X)
    (weights,) = genome.axes(frame, standard(half + X[:, 440] + rng.standard_normal(600)))
    assert abs(np.corrcoef(X @ weights, half)[0, 1]) > 0.95
    genome, frame = genome_and_frame(X[half])
    assert not len(genome.axes(frame, standard(rng.standard_normal(300))))


def test_the_inflation_from_siblings_is_that_of_their_pedigree(rng):
    n, p, family = 2000, 4000, np.arange(2000) // 4
    parents = rng.random((2, 2, n // 4, p)) < rng.uniform(0.1, 0.9, p)
    X = sum(np.where(rng.random((n, p)) < 0.5, *own[:, family]) * 1.0 for own in parents)
    genome, frame = genome_and_frame(X)
    shared = standard(rng.standard_normal(n // 4)[family] + rng.standard_normal(n))
    expected = (np.sum(np.bincount(family, shared) ** 2) / n + 1) / 2
    assert genome.inflation(frame, shared[None]) == pytest.approx(expected, rel=0.1)
    assert genome.is_structured(frame, shared)


def test_true_effects_and_removed_ancestry_are_no_inflation(rng):
    X, half = populations(rng, 2000, 1000, 0.2), 1.0 * (np.arange(2000) < 1000)
    X = X[:, X.std(axis=0) > 0]
    genome, frame = genome_and_frame(X, half)
    y = polygenic(rng, X, rng.standard_normal(2000), 0.6)
    y -= (frame.base @ y / 2000) @ frame.base
    assert np.mean(2000 * (standard(y) @ standard(X) / 2000) ** 2) > 1.3
    explained = np.mean((standard(half) @ standard(X) / 2000) ** 2)
    assert genome.inflation(frame, y[None], explained) == pytest.approx(1, abs=0.08)
    assert not genome.is_structured(frame, y)
