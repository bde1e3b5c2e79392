"""The further families on the CuPy mock."""

import numpy as np
import pytest

from tests.support.families import ESTIMATORS, planted


@pytest.mark.filterwarnings("ignore:Wild values")
@pytest.mark.parametrize("family", ESTIMATORS)
def test_the_fit_is_the_hosts(family, cupy, rng):
    X, covariates = rng.standard_normal((200, 450)), rng.standard_normal(200)
    y = planted(family, rng, X, [4, 319])
    y = np.exp(y) if family == "multitask" else y
    for options in ({}, {"criterion": "cv", "cv": 2, "size": 2, "ridge": 0.1}):
        plain, model = (
            ESTIMATORS[family](3, device=device, **options).fit(X, y, covariates=covariates)
            for device in ("cpu", "cuda")
        )
        assert model.device_ == "cuda:0"
        assert {1, 106} <= set(model.selected_groups_)
        np.testing.assert_allclose(model.coef_, plain.coef_, atol=1e-7)
        ours, hosts = model.path_["criterion"], plain.path_["criterion"]
        np.testing.assert_allclose(ours, hosts, rtol=1e-3, atol=1e-9)  # the empty model's may be 0
