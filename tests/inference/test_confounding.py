"""What the defaults choose for genotypes: the effects, the windows and the mixed model."""

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingCox, GroupSplicingRegressor, io
from tests.support.data import genotypes, write_plink
from tests.support.mixed import polygenic, populations, siblings
from tests.support.study import gsplice, refused, table
from tests.support.traits import linked_calls

N, P = 800, 1600
ANCESTRY = 1.0 * (np.arange(N) >= N // 2)


@pytest.fixture(scope="module")
def structured():
    return populations(np.random.default_rng(1), N, P)


@pytest.mark.parametrize(
    "kind", [GroupSplicingRegressor, pytest.param(GroupSplicingClassifier, marks=pytest.mark.slow)]
)
def test_ancestry_brings_in_the_mixed_model(kind, structured, rng, backend):
    y = 1.5 * ANCESTRY + 0.7 * structured[:, 50] + rng.standard_normal(N)
    y = y > np.median(y) if kind is GroupSplicingClassifier else y
    model = kind(device=backend).fit(X := genotypes(structured), y)
    assert (model.mixed_, model.effects_) == (True, "adaptive")
    assert np.flatnonzero(model.coef_).tolist() == [50]
    asked = kind(20, mixed=True, effects="adaptive", device=backend).fit(X, y)
    np.testing.assert_allclose(model.coef_, asked.coef_, atol=1e-6)


def test_so_do_relatives_with_missing_calls(rng):
    calls = siblings(rng, N, P)[0]
    y = polygenic(rng, calls, rng.standard_normal(N), 0.6)
    calls[rng.random(calls.shape) < 0.03] = np.nan
    assert GroupSplicingRegressor().fit(genotypes(calls), y).mixed_


def test_not_structure_that_the_trait_ignores_or_a_covariate_explains(structured, rng):
    X, noise = genotypes(structured), rng.standard_normal(N)
    assert not GroupSplicingRegressor().fit(X, noise).mixed_
    assert not GroupSplicingRegressor().fit(X, ANCESTRY + noise, covariates=ANCESTRY).mixed_


def test_nor_a_trait_that_is_only_polygenic(rng):
    calls = 1.0 * rng.binomial(2, 0.3, (2000, P))
    for _ in range(5):
        y = polygenic(rng, calls, rng.standard_normal(2000), 0.6)
        assert not GroupSplicingRegressor().fit(genotypes(calls), y).mixed_


def test_nor_one_region_in_strong_linkage(rng):
    calls = 1.0 * linked_calls(rng, N, 200, switch=0.002)
    model = GroupSplicingRegressor().fit(genotypes(calls), calls[:, 90] + rng.standard_normal(N))
    assert len(model.selected_groups_) == 1
    assert not model.mixed_


def test_other_matrices_keep_the_papers_model(structured, rng):
    with pytest.warns(UserWarning, match="Inflation"):
        model = GroupSplicingRegressor().fit(structured, 2 * ANCESTRY + rng.standard_normal(N))
    assert (model.mixed_, model.effects_) == (False, "all")


@pytest.mark.filterwarnings("ignore:Inflation")
def test_a_confounded_family_with_no_mixed_model_is_refused(structured, rng):
    X = genotypes(structured)
    y = np.digitize(ANCESTRY + rng.standard_normal(N), [0, 1])
    with pytest.raises(ValueError, match="mixed=False"):
        GroupSplicingClassifier().fit(X, y)
    assert len(GroupSplicingClassifier(mixed=False).fit(X, y).selected_groups_)
    assert not len(GroupSplicingClassifier().fit(X, y, covariates=ANCESTRY).selected_groups_)


def test_confounded_survival_gets_a_mixed_model(structured, rng):
    y = np.rec.fromarrays([np.ones(N, bool), rng.exponential(np.exp(-1.5 * ANCESTRY))])
    model = GroupSplicingCox().fit(genotypes(structured), y)
    assert (model.mixed_, len(model.selected_groups_)) == (True, 0)


@pytest.mark.slow
def test_the_command_chooses_for_each_trait_and_says_why(structured, rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plain = 0.7 * structured[:, 50] + rng.standard_normal(N)
    write_plink(tmp_path / "s", structured, plain + 1.5 * ANCESTRY)
    output = gsplice("fit --bfile s --out one")
    assert "Effects: adaptive" in output
    assert "two halves of the genome agree on the trait by" in output
    assert table("one.groups.tsv")[["lead", "size"]].to_numpy().tolist() == [["rs50", 20]]
    assert "Mixed model: no, as asked" in gsplice("fit --bfile s --no-mixed --out without")
    assert len(table("without.groups.tsv")) > 3
    gsplice("stability --bfile s --resamples 4 --out one")
    assert (table("one.stability.tsv")["frequency"] > 0.5).sum() == 1

    traits = {"a": plain + 1.5 * ANCESTRY, "b": plain, "c": rng.binomial(2, 0.2 + 0.6 * ANCESTRY)}
    pd.DataFrame({"IID": [f"I{i}" for i in range(N)], **traits}).to_csv("p.csv", index=False)
    gsplice("fit --bfile s --pheno p.csv --pheno-name a,b --out two")
    sizes = [len(io.load_model(f"two.{name}.model.json").features) for name in "ab"]
    assert sizes == [P, 1]
    flags = "--pheno p.csv --pheno-name c --family multinomial"
    assert "--no-mixed" in refused(f"fit --bfile s {flags} --out counts")
