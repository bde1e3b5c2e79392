"""Cox, Poisson, multinomial and multi-response models: error rates, power, speed and real data."""

import multiprocessing
import os

import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.metrics import r2_score
from sklearn.model_selection import ShuffleSplit

from gsplice_gpu import credible_sets, metrics
from gsplice_gpu.fitting.accuracy import concordance, d2
from tests.support import families
from tests.support.families import ESTIMATORS, classes, counts, responses, survival
from tests.support.traits import found_and_false, standard

from .cases import Case
from .measure import seconds
from .mice import mouse_design
from .peers import abess_model

TRAITS, LIMIT = 200, 0.07
PATIENCE = float(os.environ.get("ABESS_SECONDS", 75))
#: Each takes linear predictors (n, 3).
LAWS = {
    "cox: 30% censored": lambda rng, e: survival(rng, e[:, 0]),
    "cox: 90% censored": lambda rng, e: survival(rng, e[:, 0], 0.9),
    "cox: 10 distinct times": lambda rng, e: survival(rng, e[:, 0], 0.5, 10),
    "poisson: mean 2": lambda rng, e: counts(rng, e[:, 0]),
    "poisson: mean 0.1": lambda rng, e: counts(rng, e[:, 0], 0.1),
    "poisson: negative binomial": lambda rng, e: counts(rng, e[:, 0], 5, 0.5),
    "poisson: sparse negative binomial": lambda rng, e: counts(rng, e[:, 0], 0.3, 0.3),
    "poisson: log-normal rates": lambda rng, e: counts(rng, e[:, 0] + rng.normal(0, 1, len(e))),
    "multinomial: equal classes": classes,
    "multinomial: a class of 1%": lambda rng, e: classes(rng, e, [0.6, 0.39, 0.01]),
    "multitask: correlation 0.8": responses,
    "multitask: exp(z), correlation 0.8": lambda rng, e: responses(rng, e, errors=np.exp),
}


def estimator(law, size=10, effects="all"):
    return ESTIMATORS[law.partition(":")[0]](size, effects=effects, mixed=False, device="cpu")


@pytest.mark.parametrize(
    ("law", "effects"),
    [(law, "all") for law in LAWS] + [(law, "adaptive") for law in LAWS if "multi" not in law],
)
def test_noise(law, effects, real_data, figures, seed=2026, traits=TRAITS):
    X, rng, rows = mouse_design(), np.random.default_rng([seed, *law.encode()]), []
    for _ in range(traits):
        model = estimator(law, effects=effects).fit(X, LAWS[law](rng, np.zeros((len(X), 3))))
        p_values = model.group_tests()["p_value"]
        rows.append(
            [len(model.selected_groups_) > 0, *((p_values < p).mean() for p in (0.05, 1e-3))]
        )
    entered, *shares = np.mean(rows, axis=0)
    figures(entered=entered, below_5_percent=shares[0], below_a_thousandth=shares[1])
    assert entered <= LIMIT


def test_overdispersed_noise_with_a_covariate_and_an_offset(real_data, figures):
    X, rng, entered = mouse_design(), np.random.default_rng(2026), []
    for _ in range(TRAITS):
        covariate, offset = rng.standard_normal((len(X), 1)), rng.normal(0, 1, len(X))
        y = counts(rng, 0.5 * covariate[:, 0] + offset, 3, 0.7)
        model = estimator("poisson").fit(X, y, covariates=covariate, offset=offset)
        entered.append(len(model.selected_groups_) > 0)
    figures(entered=np.mean(entered))
    assert np.mean(entered) <= LIMIT


@pytest.mark.parametrize("family", ESTIMATORS)
def test_a_small_study_with_strong_effects(family, figures):
    """250 samples and 50 independent groups of 3, of which three have clear effects."""
    rng, entered = np.random.default_rng(2026), []
    for _ in range(2 * TRAITS):
        X = rng.standard_normal((250, 150))
        model = estimator(family, 3).fit(X, families.planted(family, rng, X, [0, 3, 6]))
        entered.append((model.selected_groups_ > 2).any())
    figures(entered=np.mean(entered))
    assert np.mean(entered) <= 0.1


@pytest.mark.parametrize("law", LAWS)
def test_power(law, real_data, figures, seed=2026, traits=12):
    """Five variants, each with 0.25 per SD on one linear predictor."""
    packed, rng, rows, held = mouse_design(), np.random.default_rng([seed, *law.encode()]), [], []
    single = law.startswith(("cox", "poisson"))
    for _ in range(traits):
        variants = rng.choice(packed.shape[1], 5, replace=False)
        effects = 0.25 * np.eye(3)[rng.integers(1 if single else 3, size=5)]
        y = LAWS[law](rng, standard(packed[:, variants].to_numpy()) @ effects)
        model = estimator(law).fit(packed, y)
        rows.append(found_and_false(model.selected_groups_, variants // 10))
        if single:
            sets = credible_sets(model, packed, y).groupby("signal")["group"]
            held += [np.isin(own, variants // 10).any() for _, own in sets]
    found, false = np.mean(rows, axis=0) / [5, 1]
    figures(found=found, false=false, sets=len(held), covered=np.mean(held) if held else "")
    assert false <= 0.5


def simulated(family, n, J):
    X, _, groups, coef, true = Case(n, J, 5, 10).simulate(0)
    rng = np.random.default_rng([0, 1])
    etas = standard(X @ np.column_stack([coef, *(coef != 0) * rng.standard_normal((2, len(coef)))]))
    return X, families.draw(family, rng, etas * (2 if family == "multinomial" else 1)), groups, true


def abess_alone(family, n, J, pipe):
    X, y, groups, true = simulated(family, n, J)
    model = abess_model(X, groups, golden=True, family=family)
    pipe.send("ready")
    elapsed = seconds(lambda: model.fit(X, for_abess(y)))
    chosen = groups[model.coef_.reshape(len(groups), -1).any(axis=1)]
    pipe.send((elapsed, metrics.mcc(true, chosen, J)))


@pytest.mark.parametrize(
    ("family", "n", "J"), [*((own, 2000, 10_000) for own in ESTIMATORS), ("cox", 500, 100)]
)
def test_beside_abess(family, n, J, figures):
    """abess's large Cox fit takes half an hour, and is stopped unless ABESS_SECONDS allows that."""
    context = multiprocessing.get_context("spawn")
    here, there = context.Pipe()
    peer = context.Process(target=abess_alone, args=(family, n, J, there), daemon=True)
    peer.start()
    there.close()
    (X, y, _, true), model = simulated(family, n, J), estimator(family, 5)
    here.recv()
    theirs, their_mcc = here.recv() if (finished := here.poll(PATIENCE)) else (PATIENCE, np.nan)
    peer.kill()
    our_mcc = metrics.mcc(true, model.fit(X, y).selected_groups_, J)
    ours = seconds(lambda: model.fit(X, y), 3)
    figures(ours=ours, abess_golden=theirs, finished=finished, mcc=our_mcc, abess_mcc=their_mcc)
    assert theirs / ours >= 10
    assert our_mcc >= (their_mcc if finished else 0.9)


def for_abess(y):
    return np.column_stack([y[name] for name in y.dtype.names[::-1]]) if y.dtype.names else y


REAL = {
    "cox": ("Breast-cancer expression and metastasis (Desmedt et al. 2007)", "Concordance"),
    "poisson": ("Doctor visits in the RAND Health Insurance Experiment", "D²"),
    "multinomial": ("Handwritten digits, in pairs of pixels", "Accuracy"),
    "multitask": ("Four pixels of their last row, from the rows above", "R²"),
}


def real(family):
    """X, y and the groups of a public data set."""
    if family == "cox":
        X, y = pytest.importorskip("sksurv.datasets").load_breast_cancer()
        X = X.select_dtypes("number")
        return X.to_numpy(), y, np.arange(X.shape[1])
    if family == "poisson":
        data = pytest.importorskip("statsmodels.api").datasets.randhie.load_pandas()
        return data.exog.to_numpy(), data.endog.to_numpy(), np.array([0, 1, 2, 3, 4, 5, 6, 6, 6])
    images, digits = load_digits(return_X_y=True)
    varied = np.flatnonzero((images > 0).mean(axis=0) > 0.02)
    if family == "multitask":  # the middle of the last row of pixels, from the rows above
        varied, digits = varied[varied < 56], images[:, 58:62]
    return images[:, varied], digits, np.unique(varied // 2, return_inverse=True)[1]


def held_out(family, model, X, y):
    """One measure for both tools, from their coefficients."""
    coef = model.coef_
    eta = X @ (coef if len(coef) == X.shape[1] else coef.T) + getattr(model, "intercept_", 0)
    if family == "cox":
        return concordance(eta, for_abess(y)[:, ::-1])
    if family == "poisson":
        return d2(eta, np.column_stack([y, 0 * y]))
    return np.mean(eta.argmax(axis=1) == y) if family == "multinomial" else r2_score(y, eta)


@pytest.mark.filterwarnings("ignore:The criterion is best at the largest")
@pytest.mark.parametrize("family", ESTIMATORS)
@pytest.mark.table("others")
def test_real_data(family, row, figures):
    (X, y, groups), rows = real(family), []
    limit = min(groups.max() + 1, 20)
    for train, test in ShuffleSplit(
        3 if family == "multinomial" else 10, test_size=0.25, random_state=0
    ).split(X):
        models = {
            "default": estimator(family, groups),
            "ridge": estimator(family, groups).set_params(
                criterion="cv", cv=3, max_size=limit, ridge=0.3 if family == "cox" else 0.01
            ),
            "abess": abess_model(X, groups, golden=False, family=family, max_size=limit),
        }
        for name, model in models.items():
            model.fit(X[train], for_abess(y[train]) if name == "abess" else y[train])
        rows.append([held_out(family, model, X[test], y[test]) for model in models.values()])
    means = dict(zip(models, np.mean(rows, axis=0), strict=True))
    figures(**means)
    row("others", *REAL[family], *(f"{own:.3f}" for own in means.values()))
    # abess predicts the small cancer study better.
    allowed = 0.05 if family == "cox" else 0.02
    assert max(means["default"], means["ridge"]) >= means["abess"] - allowed
