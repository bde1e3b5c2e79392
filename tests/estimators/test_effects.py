"""Sparse groups and burdens, against plain fits of the columns that they stand for."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special, stats

from gsplice_gpu import (
    GroupSelector,
    GroupSplicingClassifier,
    GroupSplicingCox,
    GroupSplicingPoisson,
    GroupSplicingRegressor,
    MultiTaskGroupSplicing,
    credible_sets,
    stability_selection,
)
from gsplice_gpu.columns import loci
from tests.support import families
from tests.support.data import genotypes, imputed, least_squares
from tests.support.genes import ALONE, FORMS, WIDTH, beta_weights, mixed_genes
from tests.support.mixed import gls, polygenic
from tests.support.traits import linked_calls, normal_quantiles, standard

pytestmark = pytest.mark.filterwarnings("ignore:Inflation")
CALLS, VALUE = mixed_genes(np.random.default_rng(0))
Y = VALUE + normal_quantiles(np.random.default_rng(1), len(VALUE))


def adaptive(groups=WIDTH, kind=GroupSplicingRegressor, **options):
    return kind(groups, **{"effects": "adaptive", **options})


def forms(model):
    return model.summary().set_index("group")["effect"].to_dict()


def true_columns(calls=CALLS):
    """The columns of the true model, and the matrix that takes their weights to the variants'."""
    identity, burden = (
        np.eye(calls.shape[1]),
        beta_weights(calls) * (np.arange(calls.shape[1]) // WIDTH == 5),
    )
    sums = np.vstack([identity[ALONE], burden, identity[96:108]])
    return imputed(calls) @ sums.T, sums


@pytest.mark.parametrize("packed", [False, True])
def test_each_gene_takes_its_form_and_the_exact_coefficients(packed, backend, rng):
    calls, covariates = CALLS.copy(), rng.standard_normal((len(Y), 2))
    calls[rng.random(calls.shape) < 0.01 * packed] = np.nan
    X, y = genotypes(calls) if packed else backend.upload(calls), Y + covariates[:, 0]
    model = adaptive(device=backend).fit(X, y, covariates=covariates)
    assert forms(model) == FORMS
    columns, sums = true_columns(calls)
    coef = least_squares(np.hstack([covariates, columns]), y)
    found = model.coef_ if packed else backend.download(model.coef_)
    np.testing.assert_allclose(found, coef[3:] @ sums, atol=1e-7)
    assert model.intercept_ == pytest.approx(coef[0], abs=1e-6)


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])
def test_a_likelihood_takes_them_too(family, rng, compiled):
    calls, value = mixed_genes(rng, 6000)
    value, columns = value - value.mean(), true_columns(calls)
    if family == "cox":
        kind, y = GroupSplicingCox, families.survival(rng, 0.7 * value)
        plain = sm.PHReg(y["time"], columns[0], y["event"], ties="efron").fit().params
    else:
        cases = family == "binomial"
        y = (
            rng.random(6000) < special.expit(1.3 * value)
            if cases
            else families.counts(rng, value / 2)
        )
        kind, peer = (
            (GroupSplicingClassifier, sm.Logit) if cases else (GroupSplicingPoisson, sm.Poisson)
        )
        plain = peer(y, sm.add_constant(columns[0])).fit(disp=0, maxiter=200).params[1:]
    model = adaptive(kind=kind).fit(genotypes(calls), y)
    assert forms(model) == FORMS
    np.testing.assert_allclose(np.ravel(model.coef_), plain @ columns[1], atol=1e-5)


def test_sparse_groups_hold_the_columns_that_would_be_selected_alone():
    alone, model = GroupSplicingRegressor().fit(CALLS, Y), adaptive(effects="sparse").fit(CALLS, Y)
    np.testing.assert_allclose(model.coef_, alone.coef_, atol=1e-9)
    assert set(model.selected_groups_) == set(alone.selected_groups_ // WIDTH)
    assert set(forms(model).values()) == {"sparse"}


def test_a_burden_takes_its_frequencies_from_the_training_samples():
    calls, used = CALLS.copy(), np.arange(len(Y)) < 2000
    calls[~used, 66], calls[used, 67] = 1, 0  # common in the other samples; and absent from these
    model = adaptive(effects="burden").fit(genotypes(calls), Y, sample_weight=used)
    assert forms(model) == {5: "burden"}
    weights = beta_weights(calls[used])[60:72]
    slope = least_squares((calls[used, 60:72] @ weights)[:, None], Y[used])[1]
    np.testing.assert_allclose(model.coef_[60:72], slope * weights, atol=1e-9)
    assert weights[6] > 0 == weights[7] > weights[11]


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_no_change_of_one_group_lowers_the_criterion(seed):
    rng, (n, count, width) = np.random.default_rng(seed), (120, 4, 4)
    X = rng.standard_normal((n, count * width)) + 0.5 * rng.standard_normal((n, 1))
    y = X @ (rng.normal(0, 0.5, 16) * (rng.random(16) < np.repeat([1, 0.4, 0.4, 0], width)))
    y += rng.standard_normal(n)
    model = adaptive(width, robust=False).fit(X, y)

    def criterion(chosen, akaike=False):
        """`chosen` has, for each group, "all" or the places of its single columns."""
        columns = [
            width * g + k
            for g, own in enumerate(chosen)
            for k in (range(width) if own == "all" else own)
        ]
        coef, penalty, used = least_squares(X[:, columns], y), 0, 0
        for rank in sorted(
            r for own in chosen for r in ([width] if own == "all" else [1] * len(own))
        ):
            level = 0.05 / 2 / (count if rank > 1 else count * width)
            penalty -= n * np.log(stats.beta.ppf(level, (n - 1 - used - rank) / 2, rank / 2))
            used += rank
        penalty = 2 * used if akaike else penalty
        return n * np.log(np.mean((y - coef[0] - X[:, columns] @ coef[1:]) ** 2)) + penalty

    blocks = model.coef_.reshape(count, width)
    found = [
        "all" if forms(model).get(g) == "all" else tuple(np.flatnonzero(b))
        for g, b in enumerate(blocks)
    ]
    assert model.path_["criterion"][len(model.selected_groups_)] == pytest.approx(criterion(found))
    for group, own in itertools.product(range(count), ["all", (), *((k,) for k in range(width))]):
        other = [*found[:group], own, *found[group + 1 :]]
        no_better = criterion(other, akaike=True) > criterion(found, akaike=True)
        assert criterion(other) > criterion(found) - 1e-4 or (
            own == "all" and found[group] and no_better
        ), (found, other, criterion(found), criterion(other))


@pytest.mark.parametrize("options", [{"size": 2}, {"size": 6}, {"max_size": 2}, {"max_size": 7}])
@pytest.mark.filterwarnings("ignore:The criterion is best")
def test_sizes_count_groups_and_not_columns(options):
    model, (limit,) = adaptive(**options).fit(CALLS, Y), options.values()
    assert len(model.selected_groups_) == (limit if "size" in options else min(limit, 4))
    assert model.path_["size"].tolist()[: limit + 1] == list(range(limit + 1))
    assert model.path_["groups"].map(set).map(len).equals(model.path_["size"])
    assert np.count_nonzero(model.coef_[11 * WIDTH : 12 * WIDTH]) in (0, 2)
    assert limit < 4 or FORMS.items() <= forms(model).items()


@pytest.mark.parametrize(
    "options",
    [{"criterion": "cv"}, {"criterion": "cv", "ridge": "cv"}, {"ridge": 0.05}, {"robust": False}],
)
def test_other_ways_to_choose(options):
    assert FORMS.items() <= forms(adaptive(**options).fit(genotypes(CALLS), Y)).items()


@pytest.mark.parametrize("criterion", ["gic", "bic", "ebic"])
@pytest.mark.filterwarnings("ignore:The criterion is best")
def test_an_information_criterion_does_not_run_to_a_perfect_fit(criterion, rng):
    X = rng.standard_normal((80, 900))
    model = adaptive(100, criterion=criterion).fit(X, 2 * X[:, 7] + rng.standard_normal(80))
    assert model.coef_[7]
    assert np.count_nonzero(model.coef_) <= 80 / np.log(900) + 1


def test_a_forced_group_is_whole_and_a_group_too_wide_is_sparse(rng):
    model = adaptive(always_include=[2, 3]).fit(CALLS, Y)
    assert forms(model) == FORMS | {2: "all", 3: "all"}
    X = rng.standard_normal((60, 200))
    wide = adaptive(100).fit(X, 3 * X[:, 150] + rng.standard_normal(60))
    assert np.flatnonzero(wide.coef_).tolist() == [150]


@pytest.mark.parametrize("divided", [False, True])
def test_importance_and_the_path_drop_whole_groups(divided, monkeypatch):
    if divided:
        monkeypatch.setattr(loci, "DIVIDED_FROM", 0)
        monkeypatch.setattr(loci, "BLOCK_COLUMNS", 14)
    model, (columns, _) = adaptive().fit(CALLS, Y), true_columns()
    owners, close = np.array([2, 11, 11, 5, *[8] * WIDTH]), 0.02 if divided else 1e-6

    def loss(groups):
        own = columns[:, np.isin(owners, list(groups))]
        return np.mean((Y - sm.add_constant(own) @ least_squares(own, Y)) ** 2) / 2

    assert forms(model) == FORMS
    for row in model.summary().itertuples():
        rise = len(Y) * np.log(loss(set(FORMS) - {row.group}) / loss(FORMS))
        assert row.importance == pytest.approx(rise, rel=close)
    np.testing.assert_allclose(model.path_["loss"][:5], model.path_["groups"][:5].map(loss), close)


def test_marginal_tests_allow_for_every_form():
    tests = adaptive(robust=False).fit(CALLS, Y).group_tests()
    sparse_only = adaptive(effects="sparse", robust=False).fit(CALLS, Y).group_tests()
    burden_only = adaptive(effects="burden", robust=False).fit(CALLS, Y).group_tests()

    def p(columns):
        return sm.OLS(Y, sm.add_constant(columns)).fit().f_pvalue

    for group, own in enumerate(np.split(CALLS, CALLS.shape[1] // WIDTH, axis=1)):
        single, burden = min(map(p, own.T)), p(own @ beta_weights(own))
        assert burden_only["p_value"][group] == pytest.approx(burden, rel=1e-6)
        assert sparse_only["p_value"][group] == pytest.approx(
            -np.expm1(WIDTH * np.log1p(-single)), rel=1e-6
        )
        least = min(3 * WIDTH * single, 3 * burden, 3 * p(own))
        shares = np.array([1 / 3, 1 / 3, *[1 / 3 / WIDTH] * WIDTH])
        assert tests["p_value"][group] == pytest.approx(
            -np.expm1(np.log1p(-shares * least).sum()), rel=1e-6
        )
    assert tests["effect"][[2, 5, 8]].tolist() == ["sparse", "burden", "all"]


def test_one_carrier_who_is_a_case_is_not_significant(rng):
    calls, y = CALLS.copy(), np.arange(len(Y)) < 25
    calls[:, 6:9] = 0
    calls[0, 6:9] = 1  # three copies, each with a score statistic of 100
    model = adaptive(kind=GroupSplicingClassifier).fit(calls, y)
    assert not len(model.selected_groups_)
    assert model.group_tests()["p_value"][0] > 0.005


def test_a_sparse_group_has_a_credible_set_of_variants_for_each_signal():
    calls = CALLS.copy()
    calls[:, [ALONE[1] + 1, 12 * WIDTH]] = calls[:, [ALONE[1]]]
    X = pd.DataFrame(calls).add_prefix("v")
    genes = {gene: range(WIDTH * gene, WIDTH * (gene + 1)) for gene in range(14)}
    genes["overlap"] = [ALONE[0], 0]
    sets = (
        credible_sets(adaptive(genes).fit(X, Y), X, Y)
        .set_index(["signal", "signal_lead"])
        .sort_index()
    )
    copies = sets.loc[11, "v132"]
    assert copies[["group", "lead"]].to_numpy().tolist() == [
        [11, "v132"],
        [11, "v133"],
        [12, "v144"],
    ]
    np.testing.assert_allclose(copies["probability"], 1 / 3, rtol=1e-4)
    others = sets.drop((11, "v132")).set_index("group")
    expected = {2: 0.5, "overlap": 0.5, 5: 1, 8: 1, 11: 1}
    assert others["probability"].to_dict() == pytest.approx(expected)
    assert others["lead"][[2, "overlap", 11]].tolist() == ["v25", "v25", "v135"]


@pytest.mark.parametrize("dense", [pytest.param(True, marks=pytest.mark.slow), False])
def test_under_a_mixed_model(dense, rng):
    kinship = sparse.block_diag(
        [sparse.coo_array(np.full((4, 4), 0.5) + 0.5 * np.eye(4))] * (len(Y) // 4), "csr"
    )
    y = Y + 0.5 * np.repeat(rng.standard_normal(len(Y) // 4), 4)
    given = kinship.toarray() if dense else kinship
    model, (columns, sums) = adaptive().fit(genotypes(CALLS), y, kinship=given), true_columns()
    assert forms(model) == FORMS
    share = model._result.solution.heritability_left
    V = share * kinship.toarray() + (1 - share) * np.eye(len(y))
    np.testing.assert_allclose(
        model.coef_, gls(V, sm.add_constant(columns), y)[0][1:] @ sums, atol=1e-3
    )
    assert len(credible_sets(model, genotypes(CALLS), y, kinship=given)) == 5


def test_on_a_polygenic_trait_whole_windows_give_way_to_variants(rng):
    calls = np.hstack([linked_calls(rng, 4000, 200, switch=0.05) for _ in range(10)])
    y = polygenic(rng, calls[:, ::5].astype(float), rng.standard_normal(4000), 0.5)
    model, alone = adaptive(10).fit(calls, y), adaptive(10, effects="sparse").fit(calls, y)
    assert len(alone.selected_groups_) > 20
    np.testing.assert_allclose(model.coef_, alone.coef_, atol=1e-9)


def test_the_tools_around_a_fit():
    X, model = genotypes(CALLS), adaptive()
    frequency = stability_selection(model, X, Y, n_resamples=3)
    assert set(frequency.index[frequency == 1]) == set(FORMS)
    kept = GroupSelector(model).fit(X, Y).transform(X)
    np.testing.assert_array_equal(
        kept, CALLS[:, np.isin(np.arange(X.shape[1]) // WIDTH, list(FORMS))]
    )
    again = pickle.loads(pickle.dumps(model.fit(sparse.csc_array(CALLS), Y)))
    assert forms(again) == FORMS
    np.testing.assert_allclose(again.predict(CALLS), CALLS @ model.coef_ + model.intercept_)


def test_what_is_refused(rng):
    cases = [
        (adaptive(effects="some"), CALLS, Y, "effects must be"),
        (adaptive(effects="burden"), standard(CALLS), Y, "genotypes only"),
        (adaptive(effects="burden", fit_intercept=False), CALLS, Y, "needs an intercept"),
        (adaptive(search="golden"), CALLS, Y, "whole groups only"),
        (adaptive(kind=GroupSplicingClassifier), CALLS, np.arange(len(Y)) % 3, "multinomial model"),
        (adaptive(kind=MultiTaskGroupSplicing), CALLS, np.c_[Y, VALUE], "multi-response model"),
    ]
    for model, X, y, message in cases:
        with pytest.raises(ValueError, match=message):
            model.fit(X, y)
    with pytest.warns(UserWarning, match="rarer than 1%, and there is none"):
        adaptive(2, effects="burden").fit(CALLS[:, :6], Y)


@pytest.mark.parametrize("effects", ["sparse", "burden", "adaptive"])
@pytest.mark.filterwarnings("ignore:y is constant", "ignore:No group could")
def test_degenerate_data(effects):
    calls = CALLS[:300].copy()
    calls[:, :WIDTH], calls[:, WIDTH] = 0, np.nan
    X, model = genotypes(calls), adaptive(effects=effects)
    assert model.fit(X, np.ones(300)).summary().empty
    assert np.isnan(model.group_tests()["p_value"][0])
    perfect = model.set_params(robust=False).fit(
        X, y := calls[:, 66:72] @ beta_weights(calls[:, 66:72])
    )
    assert perfect.selected_groups_.tolist() == [5]
    np.testing.assert_allclose(perfect.predict(X), y, atol=1e-6)
