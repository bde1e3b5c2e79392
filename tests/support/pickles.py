"""Fits as a release pickles them, with what they gave then.

At a release, run ``python -m tests.support.pickles tests/fixtures/fits-<commit>.pickle``.
"""

import pickle
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from gsplice_gpu import (
    GroupSelector,
    GroupSplicingClassifier,
    GroupSplicingCox,
    GroupSplicingPoisson,
    GroupSplicingRegressor,
    MultiTaskGroupSplicing,
    io,
    sgsplicing,
)
from gsplice_gpu.preprocessing import NaturalSplines
from tests.support.data import easy, genotypes, random_calls

FIXTURES = Path(__file__).parents[1] / "fixtures"


class PlainFrames(pickle.Pickler):
    """Stores pandas objects as calls of their public constructors, which outlive their layout."""

    def reducer_override(self, thing):
        if isinstance(thing, pd.DataFrame):
            return pd.DataFrame, (thing.to_dict("list"), thing.index.tolist())
        if isinstance(thing, pd.Index):
            return pd.Index, (thing.tolist(),)
        return NotImplemented


def other_fits(X, y, covariates):
    """For each further kind of estimator: the fit, its response, and what its methods gave."""
    rng, z = np.random.default_rng(1), (y - y.mean()) / y.std()
    noisy = z + 0.5 * rng.standard_normal(len(y))
    kinds = {
        "cox": (GroupSplicingCox(2), np.rec.fromarrays([rng.random(len(y)) < 0.8, np.exp(-noisy)])),
        "poisson": (GroupSplicingPoisson(2), rng.poisson(np.exp(1 + z))),
        "multinomial": (GroupSplicingClassifier(2, size=1), np.digitize(noisy, [-0.5, 0.5])),
        "multitask": (MultiTaskGroupSplicing(2), np.c_[y, noisy]),
        "mixed": (GroupSplicingRegressor(2, size=1, mixed=True), y),
    }
    found = {}
    for name, (model, response) in kinds.items():
        model.fit(X, response, covariates=covariates)
        given = model.predict(X, covariates), model.summary(), model.group_tests()
        found[name] = (model, response, *given)
    return found


def on_genotypes():
    """Packed genotypes, a fit to them with a categorical covariate, and its predictions."""
    rng = np.random.default_rng(2)
    calls = random_calls(rng, 80, 12)
    X, covariates = genotypes(calls), pd.DataFrame({"site": rng.choice(["north", "south"], 80)})
    y = 2 * np.nan_to_num(calls[:, 4]) + rng.standard_normal(80)
    model = GroupSplicingRegressor(3).fit(X, y, covariates=covariates)
    return X, covariates, model, model.predict(X, covariates)


def on_hard_calls():
    """A fit to the hard calls of a file that has dosages too: itself, its model file, and what
    they gave."""
    X, rng = io.read_vcf(FIXTURES / "imputed.vcf", dosages=False), np.random.default_rng(3)
    y = np.nan_to_num(X.to_numpy()[:, 2]) + 0.5 * rng.standard_normal(len(X))
    model = GroupSplicingRegressor(3).fit(X, y)
    with tempfile.TemporaryDirectory() as folder:
        io.save_model(model, path := Path(folder, "m.json"))
        return model, io.load_model(path), path.read_text(), y, model.predict(X)


def fits():
    X, y, *_ = easy(n=60, n_groups=6, size=2, informative=2)
    X, rng = pd.DataFrame(X).add_prefix("x"), np.random.default_rng(0)
    covariates = pd.DataFrame({"age": rng.normal(50, 9, 60)})
    cases = np.where(y + rng.standard_normal(60) > 0, "case", "control")
    regressor = GroupSplicingRegressor(list("aabbccddeeff"), always_include=["f"], error_rate=0.1)
    classifier = GroupSplicingClassifier(2, size=2, ridge=0.01)
    regressor.fit(X, y, covariates=covariates)
    classifier.fit(X, cases, covariates=covariates)
    splines, paper = NaturalSplines(3).fit(X.iloc[:, :2]), sgsplicing(X, y, 2)
    saved = io.load_model(FIXTURES / "v1-genotypes.model.json")
    return {
        "data": (X, y, cases, covariates),
        "regressor": (regressor, regressor.predict(X, covariates), regressor.summary()),
        "classifier": (classifier, classifier.predict(X, covariates), classifier.summary()),
        "probabilities": classifier.predict_proba(X, covariates),
        "splines": (splines, splines.transform(X.iloc[:, :2])),
        "paper": paper,
        "saved model": saved,
        "saved models": {path.name: io.load_model(path) for path in FIXTURES.glob("v*.model.json")},
        "genotypes": on_genotypes(),
        "hard calls": on_hard_calls(),
        "others": other_fits(X, y, covariates),
        "selector": (
            selector := GroupSelector(GroupSplicingRegressor(2)).fit(X, y),
            selector.transform(X),
        ),
    }


if __name__ == "__main__":
    with open(sys.argv[1], "wb") as file:
        PlainFrames(file, protocol=4).dump(fits())
