"""Every released format version must open for ever. Add fixtures here; never edit one."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline
from scipy.special import expit

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.io import load_model, model_file, read_plink, save_model
from gsplice_gpu.io.model_file import VERSION
from tests.support.data import write_plink

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_the_current_version_has_fixtures():
    assert list(FIXTURES.glob(f"v{VERSION}-*.model.json"))


def test_version_1_genotypes(tmp_path):
    path = FIXTURES / "v1-genotypes.model.json"
    model, raw = load_model(path), json.loads(path.read_text())
    assert (model.family, model.classes) == ("binomial", ["1", "2"])
    assert (model.covariates, model.heritability) == (["age", "site"], None)
    assert model.groups.to_dict("records") == raw["groups"]
    assert model.path.to_dict("records") == raw["path"]
    assert model.parameters == raw["parameters"]
    calls = np.tile([[0.0], [2], [np.nan]], 60)
    covariates = pd.DataFrame({"age": [40, 50, 60], "site": ["north", "south", "west"]})
    weights, means = np.array([[f["weights"][0], f["mean"]] for f in raw["features"]]).T
    age, site = (c["weights"] for c in raw["covariates"])
    eta = raw["intercept"] + age[0] * covariates["age"] + [0, *site]
    eta += [0, 2 * weights.sum(), weights @ means]
    predicted = model.predict(read_plink(write_plink(tmp_path / "s", calls)), covariates)
    np.testing.assert_allclose(predicted, expit(eta))


def test_version_2_with_a_background(tmp_path):
    path = FIXTURES / "v2-mixed.model.json"
    model, raw = load_model(path), json.loads(path.read_text())
    assert model.heritability == raw["heritability"] > 0
    assert model.features["id"][model.features["selected"]].tolist() == ["rs6", "rs7"]
    weights = np.array([feature["weights"][0] for feature in raw["features"]])
    X = read_plink(write_plink(tmp_path / "s", np.eye(20)))
    np.testing.assert_allclose(model.predict(X), raw["intercept"] + weights)


@pytest.mark.parametrize("family", ["cox", "poisson", "multinomial", "multitask"])
def test_version_3(family, tmp_path):
    path = FIXTURES / f"v3-{family}.model.json"
    model, raw = load_model(path), json.loads(path.read_text())
    X, age = (
        read_plink(write_plink(tmp_path / "s", np.full((1, 60), 2.0))),
        pd.DataFrame({"age": [50]}),
    )
    weights = np.sum([feature["weights"][0] for feature in raw["features"]], axis=0)
    eta = np.add(raw["intercept"], 2 * weights + 50 * np.array(raw["covariates"][0]["weights"][0]))
    expected = {"poisson": np.exp(eta), "multinomial": np.exp(eta) / np.exp(eta).sum()}
    np.testing.assert_allclose(model.predict(X, age)[0], expected.get(family, eta))
    assert (model.family, model.responses) == (
        family,
        ["u", "v"] if family == "multitask" else None,
    )
    if family == "cox":
        hazards = np.exp(eta + np.array(raw["baseline"]["log_hazards"]))
        np.testing.assert_allclose(model.predict_survival(X, age).iloc[0], np.exp(-hazards))


def test_version_1_splines():
    """The model was fitted to a natural spline through these values, with no noise."""
    model = load_model(FIXTURES / "v1-splines.model.json")
    curve = CubicSpline([0, 2, 4, 6], [1, -1, 3, 0], bc_type="natural")
    x = np.linspace(0, 6, 17)
    np.testing.assert_allclose(model.predict(pd.DataFrame({"x": x})), curve(x), atol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t[:200], "not a whole model file"),
        (lambda t: "[1]", "not a gsplice model file"),
        (lambda t: t.replace('"version": 1', '"version": 99'), "version 99.*Upgrade"),
        (lambda t: t.replace('"weights"', '"w"'), "damaged.*weights"),
    ],
)
def test_bad_files(change, message, tmp_path):
    (tmp_path / "m").write_text(change((FIXTURES / "v1-splines.model.json").read_text()))
    with pytest.raises(ValueError, match=message):
        load_model(tmp_path / "m")


def test_version_4_knows_its_covariates_ranges(tmp_path):
    path = FIXTURES / "v4-covariates.model.json"
    model, raw = load_model(path), json.loads(path.read_text())
    X = read_plink(write_plink(tmp_path / "s", np.zeros((1, 60))))
    expected = raw["intercept"] + 50 * raw["covariates"][0]["weights"][0]
    np.testing.assert_allclose(
        model.predict(X, pd.DataFrame({"age": [50], "site": "north"})), expected
    )
    with pytest.raises(ValueError, match="age runs from 600 to 600, far outside"):
        model.predict(X, pd.DataFrame({"age": [600], "site": "north"}))


def test_version_5_adds_the_effect_of_sex(tmp_path):
    path = FIXTURES / "v5-sex.model.json"
    model, raw = load_model(path), json.loads(path.read_text())
    X = read_plink(write_plink(tmp_path / "s", np.zeros((3, 60))))
    X.samples["sex"] = ["1", "2", "0"]
    males = np.array([1, 0, raw["sex"]["share"]])
    np.testing.assert_allclose(model.predict(X), raw["intercept"] + raw["sex"]["weight"] * males)
    assert (model.covariates, raw["sex"]["weight"] > 1) == ([], True)


def test_many_features_are_stored_by_field(tmp_path, monkeypatch, rng):
    X = read_plink(write_plink(tmp_path / "s", calls := rng.binomial(2, 0.3, (90, 40)) * 1.0))
    fit = GroupSplicingRegressor(5, mixed=True).fit(X, calls.sum(axis=1) + rng.normal(0, 2, 90))
    save_model(fit, tmp_path / "records")
    monkeypatch.setattr(model_file, "_MOST_RECORDS", 10)
    save_model(fit, tmp_path / "fields")
    assert len(json.loads((tmp_path / "fields").read_text())["features"]["pos"]) == 40
    first, second = (load_model(tmp_path / name) for name in ("records", "fields"))
    pd.testing.assert_frame_equal(first.features, second.features)
    np.testing.assert_allclose(second.predict(X), fit.predict(X))


def test_version_5_by_field(tmp_path):
    path = FIXTURES / "v5-by-field.model.json"
    raw, X = json.loads(path.read_text()), read_plink(write_plink(tmp_path / "s", np.eye(20)))
    expected = raw["intercept"] + np.ravel(raw["features"]["weights"])
    np.testing.assert_allclose(load_model(path).predict(X), expected)
