"""The defaults on awkward studies. No rule was chosen on these seeds."""

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.metrics import log_loss, r2_score

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor
from tests.support.mixed import populations

from . import awkward_studies as studies
from .tables import feeding

pytestmark = pytest.mark.filterwarnings(
    "ignore:Wild values", "ignore:The criterion is best", "ignore:The polygenic effect leaves no"
)
TRAITS = 200
FLAGS = {
    "default": {},
    "sparse": {"effects": "sparse"},
    "all": {"effects": "all"},
    "no_mixed": {"mixed": False},
    "all_no_mixed": {"effects": "all", "mixed": False},
    "bic": {"criterion": "bic"},
    "five_whole": {"size": 5, "effects": "all"},
    "ten_whole": {"size": 10, "effects": "all"},
    "five_whole_no_mixed": {"size": 5, "effects": "all", "mixed": False},
    "bic_no_mixed": {"criterion": "bic", "mixed": False},
}


def inbred_lines(seed, flags):
    """For GBLUP and each set of flags, five traits' R² by five folds."""
    pytest.importorskip("msprime")
    (X, traits), folds = studies.inbred(np.random.default_rng(seed)), np.arange(400) % 5
    calls, r2 = X.to_numpy(), {name: [] for name in ("gblup", *flags)}
    for y in traits:
        predicted = {name: np.zeros(400) for name in r2}
        for train, test in ((folds != k, folds == k) for k in range(5)):
            predicted["gblup"][test] = studies.gblup(calls, y, train)[test]
            for name, own in flags.items():
                model = GroupSplicingRegressor(**own).fit(X[train], y[train])
                predicted[name][test] = model.predict(X[test])
        for name, own in predicted.items():
            r2[name].append(r2_score(y, own))
    return r2


@pytest.mark.headline
@pytest.mark.table("prediction")
def test_inbred_lines_beside_gblup(row, figures):
    each = [inbred_lines(seed, {"default": {}}) for seed in (101, 102)]
    ours, theirs = (np.mean([r2[name] for r2 in each], axis=1) for name in ("default", "gblup"))
    figures(ours=ours.round(3), gblup=theirs.round(3))
    cells = f"{ours.mean():.3f}", f"GBLUP: {theirs.mean():.3f}"
    row("prediction", "Two panels of 400 inbred lines, ten traits, default flags", *cells, place=1)
    row("headline", "Genomic prediction in 400 inbred lines: held-out R²", *cells, place=2)
    assert (ours >= theirs - 0.03).all()


@pytest.mark.parametrize("seed", [101, 102])
def test_no_flags_ruin_a_prediction_of_inbred_lines(seed, figures):
    r2 = inbred_lines(seed, FLAGS)
    figures(**{name: f"{np.mean(own):.3f} (least {min(own):.2f})" for name, own in r2.items()})
    assert min(map(min, r2.values())) >= -0.1


@pytest.mark.parametrize("seed", [101, 102])
def test_near_copies_of_imputed_variants(seed, figures):
    (X, y, causal), train = studies.imputed(np.random.default_rng(seed)), np.arange(12_000) < 9600
    true = sm.Logit(y[train], sm.add_constant(causal[train])).fit(disp=False)
    best = log_loss(y[~train], true.predict(sm.add_constant(causal[~train])))
    constant = log_loss(y[~train], np.full(2400, y[train].mean()))
    fits = [GroupSplicingClassifier(effects=e).fit(X[train], y[train]) for e in ("auto", "all")]
    usual, whole = (log_loss(y[~train], model.predict_proba(X[~train])) for model in fits)
    largest = max(np.abs(model.coef_).max() for model in fits)
    figures(constant=constant, true=best, default=usual, all=whole, largest_weight=largest)
    assert constant - usual >= (constant - best) / 2
    assert whole < constant


def test_one_wild_value(figures):
    rng, train = np.random.default_rng(101), np.arange(14_000) < 11_200
    X = studies.packed(calls := studies.unrelated(rng, 14_000, 10_000), 20)
    y = studies.genetic_value(rng, calls, 40, 0.004, 0.15) + 0.83 * rng.standard_normal(14_000)
    clean, wild = (
        GroupSplicingRegressor().fit(X[train], own[train]).score(X[~train], y[~train])
        for own in (y, y + 300 * (np.arange(14_000) == 17))
    )
    figures(clean=clean, wild=wild)
    assert wild >= clean - 0.01 > 0.1


@pytest.mark.parametrize(
    ("n", "shift"), feeding("errors", [(6000, 0.5)], [(6000, 0.5), (6000, 0.1), (1000, 0.5)])
)
def test_two_populations_that_differ_in_the_trait(n, shift, row, figures):
    rng = np.random.default_rng(101)
    X = studies.packed(calls := populations(rng, n, 6000, fst=0.01), 20)
    means, effect = shift * (np.arange(n) >= n // 2), np.sqrt(45 / n)
    fits = [GroupSplicingRegressor().fit(X, means + rng.standard_normal(n)) for _ in range(TRAITS)]
    rate, found = np.mean([len(fit.selected_groups_) > 0 for fit in fits]), []
    for column in rng.integers(6000, size=20):
        y = means + effect * calls[:, column] / calls[:, column].std() + rng.standard_normal(n)
        found.append(GroupSplicingRegressor().fit(X, y).coef_[column] != 0)
    figures(error_rate=rate, mixed=np.mean([fit.mixed_ for fit in fits]), power=np.mean(found))
    case = f"Two populations whose means differ by {shift} SD"
    row("errors", case, f"{rate:.1%}", f"{np.mean(found):.0%}", place=1)
    assert rate <= 0.1
    assert np.mean(found) >= 0.7


@pytest.mark.parametrize("n", feeding("errors", [2000], [10_000, 2000]))
def test_rare_variants_with_few_cases_under_a_mixed_model(n, row, figures):
    """The planted variant has about 100 carriers, of whom a fifth are cases."""
    rng = np.random.default_rng(101)
    X, model = (
        studies.packed(calls := studies.rare(rng, n), 20),
        GroupSplicingClassifier(mixed=True),
    )
    noise = (y for y in rng.random((2 * TRAITS, n)) < 0.005 if y.sum() > 1)
    rate = np.mean([len(model.fit(X, next(noise)).selected_groups_) > 0 for _ in range(TRAITS)])
    planted = rng.choice(np.flatnonzero(np.abs(calls.sum(axis=0) - 100) < 20), 20)
    found = [
        model.fit(X, rng.random(n) < 0.005 + 0.2 * calls[:, column]).coef_[column] > 0
        for column in planted
    ]
    figures(error_rate=rate, power=np.mean(found))
    case = "Rare variants and 0.5% cases, with `--mixed`"
    row("errors", case, f"{rate:.1%}", f"{np.mean(found):.0%}", place=1)
    assert rate <= 0.08
    assert np.mean(found) >= 0.9
