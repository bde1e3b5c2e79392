"""What is released keeps working. Add fixtures at each release; never edit one."""

import copy
import json
import pickle
from contextlib import nullcontext
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from gsplice_gpu import GroupSplicingRegressor, _records, credible_sets, io, plot, sgsplicing
from tests.support import interface, pickles
from tests.support.study import gsplice, table

FIXTURES = Path(__file__).with_name("fixtures")
FIT = "gsplice_gpu.GroupSplicingRegressor.fit"
#: The defaults that have changed on purpose. docs/changelog.md has their upgrade steps.
NEW_DEFAULTS = {
    '"mixed", "KEYWORD_ONLY", "False"': '"mixed", "KEYWORD_ONLY", "\'auto\'"',
    '"effects", "KEYWORD_ONLY", "\'all\'"': '"effects", "KEYWORD_ONLY", "\'auto\'"',
    '"dosages", "KEYWORD_ONLY", "False"': '"dosages", "KEYWORD_ONLY", "None"',
    '--effects": {"default": "all"': '--effects": {"default": "auto"',
}
#: Flags that were listed as repeating only so as to refuse a second value.
REFUSED_TWICE = {"--matrix", "--pheno", "--gene-sets", "--grm", "--annotate", "--model"}


@pytest.fixture(scope="module")
def current():
    return interface.listing()


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("interface-*.json")), ids=lambda path: path.stem
)
def test_the_released_interface_is_kept(path, current):
    released = path.read_text()
    for old, new in NEW_DEFAULTS.items():
        released = released.replace(old, new)
    released = json.loads(released)
    for name, flag in released["flags"].items():
        flag["repeats"] &= name.split()[-1] not in REFUSED_TWICE
    assert interface.breaks(released, current) == []


@pytest.mark.parametrize(
    ("kind", "name", "change", "allowed"),
    [
        ("signatures", FIT, lambda p: p.append(["new", "POSITIONAL_OR_KEYWORD", "0"]), True),
        ("signatures", FIT, lambda p: p.insert(3, ["new", "POSITIONAL_OR_KEYWORD", "0"]), False),
        ("signatures", FIT, lambda p: p.append(["new", "KEYWORD_ONLY", None]), False),
        ("signatures", FIT, lambda p: p[3].__setitem__(2, "1"), False),
        ("signatures", FIT, list.reverse, False),
        ("signatures", FIT, list.pop, False),
        ("flags", "fit --search", lambda flag: flag["choices"].append("new"), True),
        ("flags", "fit --search", lambda flag: flag["choices"].pop(), False),
        ("flags", "fit --search", lambda flag: flag.update(default="golden"), False),
        ("attributes", "regressor", lambda names: names.insert(0, "new_"), True),
        ("attributes", "regressor", list.pop, False),
        ("columns", "path_", lambda names: names.append("new"), True),
        ("columns", "path_", lambda names: names.insert(1, "new"), False),
    ],
)
def test_additions_pass_and_other_changes_fail(kind, name, change, allowed, current):
    changed = copy.deepcopy(current)
    change(changed[kind][name])
    assert interface.breaks(current, changed) == ([] if allowed else [name])


@pytest.fixture(params=sorted(FIXTURES.glob("fits-*.pickle")), ids=lambda path: path.stem)
def stored(request):
    assert b"pandas.core.internals" not in request.param.read_bytes()
    return pickle.loads(request.param.read_bytes())


@pytest.mark.parametrize("name", ["regressor", "classifier"])
def test_pickled_estimators(name, stored):
    (X, y, cases, covariates), (model, predicted, summary) = stored["data"], stored[name]
    fresh = clone(model).fit(X, y if name == "regressor" else cases, covariates=covariates)
    assert vars(model).keys() == vars(fresh).keys()
    for fit in (model, fresh, pickle.loads(pickle.dumps(model))):
        assert fit.predict(X, covariates) == pytest.approx(predicted)
        pd.testing.assert_frame_equal(fit.summary()[summary.columns], summary)
        if name == "classifier":
            np.testing.assert_allclose(fit.predict_proba(X, covariates), stored["probabilities"])
    assert repr(model) == repr(fresh)


def test_pickled_fits_of_the_other_kinds(stored, tmp_path):
    if "others" not in stored:
        pytest.skip("That release had only the two estimators.")
    X, _, _, covariates = stored["data"]
    for model, response, predicted, summary, tests in stored["others"].values():
        fresh = clone(model).fit(X, response, covariates=covariates)
        assert len(summary)
        assert vars(model).keys() == vars(fresh).keys()
        assert fresh.predict(X, covariates) == pytest.approx(predicted, rel=1e-4)
        assert model.predict(X, covariates) == pytest.approx(predicted)
        pd.testing.assert_frame_equal(model.summary()[summary.columns], summary)
        pd.testing.assert_frame_equal(model.group_tests()[tests.columns], tests)
        io.save_model(model, tmp_path / "m.json")
        expected = getattr(model, "predict_proba", model.predict)(X, covariates)
        assert io.load_model(tmp_path / "m.json").predict(X, covariates) == pytest.approx(expected)
    selector, kept = stored["selector"]
    np.testing.assert_array_equal(selector.transform(X), kept)


def test_a_pickled_fit_has_credible_sets_and_can_be_saved(stored, tmp_path):
    (X, y, _, covariates), (model, predicted, _) = stored["data"], stored["regressor"]
    sets = credible_sets(model, X, y, covariates=covariates)
    assert set(sets["signal"]) == set(model.selected_groups_) - {"f"}
    io.save_model(model, tmp_path / "m.json")
    np.testing.assert_allclose(io.load_model(tmp_path / "m.json").predict(X, covariates), predicted)
    untested = "others" not in stored  # such a release kept no tests with a fit
    with pytest.warns(UserWarning, match="earlier release") if untested else nullcontext():
        assert model.group_tests()["p_value"].min() < 1e-3


def test_a_pickled_fit_can_be_drawn(stored):
    from matplotlib.figure import Figure

    model = stored["regressor"][0]
    assert len(plot.genome(model, ax=Figure().subplots()).texts) == len(model.selected_groups_)
    (line, _) = plot.criterion(model, ax=Figure().subplots()).lines
    np.testing.assert_array_equal(line.get_ydata(), model.path_["criterion"])


def test_parameters_added_since_take_their_defaults(stored):
    model = stored["regressor"][0]
    del model.max_exchange
    assert pickle.loads(pickle.dumps(model)).get_params()["max_exchange"] == 2


def test_a_stored_fit_keeps_all_effects_and_no_mixed_model(stored):
    model = stored["regressor"][0]
    if model.effects != "auto":
        assert (model.effects, model.mixed) == ("all", False)
    assert (model.effects_, model.mixed_) == ("all", False)


def test_a_stored_fit_of_hard_calls_is_still_scored_from_those(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored, vcf = (
        pickle.loads((FIXTURES / "fits-596faae.pickle").read_bytes()),
        FIXTURES / "imputed.vcf",
    )
    model, saved, text, _, predicted = stored["hard calls"]
    Path("m.json").write_text(text)
    X = io.read_vcf(vcf)
    assert np.nansum(X.to_numpy() % 1)
    for fit in (model, saved, io.load_model("m.json")):
        np.testing.assert_allclose(fit.predict(X[::-2]), predicted[::-2])
        assert not np.allclose(fit.predict(io.read_vcf(vcf, dosages=True)), predicted)
    gsplice(f"predict --model m.json --vcf {vcf} --out new")
    np.testing.assert_allclose(table("new.pred.tsv")["prediction"], predicted)


def test_pickled_splines(stored):
    X, (splines, basis) = stored["data"][0].iloc[:, :2], stored["splines"]
    np.testing.assert_allclose(splines.transform(X), basis)
    np.testing.assert_allclose(clone(splines).fit_transform(X), basis)
    assert splines.get_feature_names_out()[-1] == "x1_ns3"


def test_a_pickled_paper_result(stored):
    result, fresh = stored["paper"], sgsplicing(*stored["data"][:2], 2)
    for name in ("selected_groups", "coef", "intercept", "dual", "loss"):
        np.testing.assert_allclose(getattr(result, name), getattr(fresh, name), atol=1e-12)
    pd.testing.assert_frame_equal(result.path, fresh.path[result.path.columns])


def test_a_pickled_saved_model(stored):
    model, fresh = stored["saved model"], io.load_model(FIXTURES / "v1-genotypes.model.json")
    assert vars(model).keys() - {"features"} == vars(fresh).keys()
    assert model._coding == fresh._coding
    pd.testing.assert_frame_equal(model.features, fresh.features)


def test_pickled_genotypes_and_saved_models_of_every_family(stored):
    if "genotypes" not in stored:
        pytest.skip("That release's fixture has neither.")
    X, covariates, model, predicted = stored["genotypes"]
    np.testing.assert_allclose(model.predict(X[:20], covariates[:20]), predicted[:20])
    for name, saved in stored["saved models"].items():
        fresh = io.load_model(FIXTURES / name)
        assert vars(saved).keys() == vars(fresh).keys()
        np.testing.assert_equal(saved._baseline, fresh._baseline)
        np.testing.assert_array_equal(saved._weights, fresh._weights)


def test_a_new_pickle_names_no_class_of_ours():
    found = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}.{name}")
            return super().find_class(module, name)

    fits = pickles.fits()
    fits["genotypes"] = fits["genotypes"][2]  # the model, without its data
    again = Noting(BytesIO(pickle.dumps(fits))).load()
    assert {name for name in found if "gsplice" in name} == {"gsplice_gpu._records.blank"}
    pd.testing.assert_frame_equal(again["genotypes"].summary(), fits["genotypes"].summary())


def test_a_record_of_a_later_version_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_records, "VERSION", _records.VERSION + 1)
        later = pickle.dumps(GroupSplicingRegressor())
    with pytest.raises(ValueError, match="later release"):
        pickle.loads(later)


class OwnRegressor(GroupSplicingRegressor):
    pass


def test_a_users_subclass_stays_itself():
    assert type(copy.deepcopy(OwnRegressor(3))) is OwnRegressor


@pytest.mark.parametrize("name", _records.HOMES)
def test_each_class_is_found_where_earlier_pickles_look(name):
    assert pickle.loads(f"cgsplice_gpu.solver.engine\n{name}\n.".encode()).__name__ == name
    with pytest.raises(AttributeError, match="Absent"):
        pickle.loads(b"cgsplice_gpu.solver.engine\nAbsent\n.")


def test_stored_fits_see_a_file_as_their_release_read_it(tmp_path):
    """That kept the sites that fail FILTER, and left out those with a third allele."""
    stored = pickle.loads((FIXTURES / "fits-596faae.pickle").read_bytes())
    model, saved, _, _, predicted = stored["hard calls"]
    lines = (FIXTURES / "imputed.vcf").read_text().splitlines()
    first = next(at for at, line in enumerate(lines) if not line.startswith("#"))
    rows = [line.split("\t") for line in lines[first:]]
    rows = [[*row[:6], "LowQual" if at else ".", *row[7:]] for at, row in enumerate(rows)]
    rows.insert(2, [rows[0][0], "7", "third", "A", "C,T", *rows[0][5:]])
    (tmp_path / "v.vcf").write_text("\n".join([*lines[:first], *map("\t".join, rows), ""]))
    X = io.read_vcf(tmp_path / "v.vcf")
    assert X.shape[1] == 3
    for fit in (model, saved):
        np.testing.assert_allclose(fit.predict(X[::-2]), predicted[::-2])
