"""Every variant's own test, beside plink2, exact distributions and slow references."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor, io, variant_tests
from tests.support import summaries
from tests.support.data import imputed, random_dosages, write_plink
from tests.support.families import ESTIMATORS, draw
from tests.support.mixed import kinship_of, polygenic, siblings
from tests.support.study import Study, gsplice, needs_plink2, plink2, refused, table


def on_one_chromosome(calls):
    X = summaries.genotypes(np.asarray(calls, float))
    X.variants = X.variants.assign(chrom="1", pos=1000 * np.arange(X.shape[1]), allele2="G")
    return X


def of(model, calls, y, **given):
    return variant_tests(model.fit(X := on_one_chromosome(calls), y, **given), X, y, **given)


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Study(tmp_path)


@needs_plink2
def test_a_linear_fit_equals_plink2_and_is_read_back(study):
    calls = np.nan_to_num(study.calls)
    calls[:, 7] = 1
    write_plink(Path("s"), calls, study.y)
    study.write("c.tsv", study.covariates)
    Path("g.txt").write_text("1 12000 14000 A\n")
    study.fit("--covar c.tsv --variant-tests", groups="--regions g.txt")
    plink2("--bfile s --covar c.tsv --glm hide-covar omit-ref cols=+a1freq --out p")
    ours, theirs = table("out.variants.tsv"), table("p.PHENO1.glm.linear").dropna(subset="P")
    assert ours["rsid"].tolist() == theirs["ID"].tolist()
    names = ["beta", "standard_error", "effect_allele_frequency", "p_value", "n"]
    np.testing.assert_allclose(ours[names], theirs[["BETA", "SE", "A1_FREQ", "P", "OBS_CT"]], 3e-5)
    z = io.read_sumstats("out.variants.tsv")["z"]
    np.testing.assert_allclose(z, ours["beta"] / ours["standard_error"], rtol=1e-5)
    classes = "--pheno c.tsv --pheno-name site --family multinomial"
    assert "multinomial" in refused(f"fit --bfile s {classes} --variant-tests --out c")


def test_cases_and_controls_go_on_to_a_fit_of_the_statistics(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_plink(Path("s"), summaries.calls(), 1 + (summaries.trait(1) > 1), summaries.bim())
    gsplice("fit --bfile s --variant-tests --out a")
    gsplice("fit --bfile s --sumstats a.variants.tsv --out b")
    first, second = (table(f"{name}.groups.tsv").set_index("lead") for name in "ab")
    shared = first.index.intersection(second.index)
    assert len(shared) >= 3
    for name in ("lead_odds_ratio", "lead_lower", "lead_upper"):
        np.testing.assert_allclose(first.loc[shared, name], second.loc[shared, name], rtol=0.08)
    assert "individual data" in refused(
        "fit --bfile s --sumstats a.variants.tsv --variant-tests --out c"
    )


@pytest.mark.parametrize("intercept", [True, False])
def test_dosages_with_weights_and_missing_calls(intercept, backend, rng):
    calls, (y, age), weights = (
        random_dosages(rng, 150, 8),
        rng.normal(size=(2, 150)),
        rng.uniform(1, 3, 150),
    )
    model = GroupSplicingRegressor(fit_intercept=intercept, mixed=False, device=backend)
    ours = of(model, calls, y, covariates=age[:, None], sample_weight=weights)
    for row, x in zip(ours.itertuples(), imputed(calls, weights).T, strict=True):
        fit = sm.WLS(y, np.column_stack([x, age, *[np.ones(150)] * intercept]), weights).fit()
        assert (row.beta, row.p_value) == pytest.approx((fit.params[0], fit.pvalues[0]), rel=1e-3)


@pytest.mark.parametrize("family", ["cox", "poisson"])
@pytest.mark.slow
def test_common_variants_agree_with_the_likelihood(family, rng):
    calls, age = rng.binomial(2, 0.3, (2000, 6)), rng.standard_normal(2000)
    y = draw(family, rng, (0.15 * calls[:, 2] + 0.4 * age)[:, None])
    ours = of(ESTIMATORS[family](mixed=False), calls, y, covariates=age[:, None])
    for row, x in zip(ours.itertuples(), calls.T, strict=True):
        columns = np.column_stack([x, age])
        fit = (
            sm.PHReg(y["time"], columns, y["event"])
            if family == "cox"
            else sm.Poisson(y, sm.add_constant(columns, prepend=False))
        ).fit(disp=0)
        assert row.beta == pytest.approx(fit.params[0], abs=0.2 * fit.bse[0])
        assert row.standard_error == pytest.approx(fit.bse[0], rel=0.08)


@pytest.mark.parametrize("counted", ["minor", "major"])
def test_rare_variants_with_few_cases_follow_the_hypergeometric_tail(counted, backend):
    n, cases = 10_000, 100
    tables = [(1, 1), (3, 2), (3, 3), (20, 2), (20, 5), (100, 6), (100, 9), (500, 18)]
    calls = np.zeros((n, len(tables)))
    for column, (carriers, ill) in zip(calls.T, tables, strict=True):
        column[cases - ill : cases - ill + carriers] = 1
    calls = calls if counted == "minor" else 2 - calls
    ours = of(
        GroupSplicingClassifier(size=0, mixed=False, device=backend), calls, np.arange(n) < cases
    )
    carriers, ill = np.transpose(tables)
    at_least, more = (stats.hypergeom.sf(ill - less, n, cases, carriers) for less in (1, 0))
    assert (ours["p_value"] < 1.6 * at_least).all()
    assert (ours["p_value"] > np.maximum(more, at_least / 8)).all()
    assert (np.sign(ours["beta"]) == (1 if counted == "minor" else -1)).all()
    normal = 2 * special.ndtr(-np.abs(ours["beta"] / ours["standard_error"]))
    np.testing.assert_allclose(normal, ours["p_value"], rtol=1e-6)


@pytest.mark.parametrize("kind", ["from X", "dense", "sparse"])
@pytest.mark.slow
def test_relatives_do_not_inflate_a_mixed_model(kind, rng):
    calls, blocks = siblings(rng, 400, 1200, switch=0.5)
    y, K = polygenic(rng, calls[:, 600:], rng.standard_normal(400), 0.8), kinship_of(calls[:, 600:])
    X = on_one_chromosome(calls)
    X.variants["chrom"] = (1 + np.arange(1200) // 100).astype(str)
    given = {"kinship": {"from X": None, "dense": K, "sparse": blocks}[kind]}
    model = GroupSplicingRegressor(size=3, mixed=True).fit(X, y, **given)
    ours = variant_tests(model, X, y, **given).set_index("rsid")
    plain = variant_tests(GroupSplicingRegressor(size=0, mixed=False).fit(X, y), X, y)
    squares = [np.mean((own["beta"] / own["standard_error"])[:600] ** 2) for own in (ours, plain)]
    assert 0.7 < squares[0] < 1.2 < 1.5 < squares[1]
    leads = model.summary().set_index("lead")
    pd.testing.assert_series_equal(
        ours["beta"][leads.index], leads["lead_effect"], check_names=False, rtol=0.1
    )


def test_a_wild_value_is_moved_in_by_the_command_and_in_python_alike(study):
    """Left as it is, it would make any rare variant of that sample significant."""
    calls, y = np.nan_to_num(study.calls), study.y.copy()
    calls[:, 0], y[0] = np.arange(len(y)) < 3, 300 * y.std()
    write_plink(Path("s"), calls, y)
    assert "Wild values" in gsplice("fit --bfile s --variant-tests --out w")
    with pytest.warns(UserWarning, match="Wild values"):
        model = GroupSplicingRegressor().fit(X := io.read_plink("s"), y)
    ours = variant_tests(model, X, y).dropna(subset="beta")
    np.testing.assert_allclose(ours["beta"], table("w.variants.tsv")["beta"], rtol=1e-3, atol=1e-5)
    plain = variant_tests(GroupSplicingRegressor(robust=False, size=0).fit(X, y), X, y)
    assert plain["p_value"][0] < 1e-12 < 1e-4 < ours["p_value"][0]
