import numpy as np
import pytest

from gsplice_gpu import GroupSplicingRegressor
from tests.support.data import genotypes


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("order", [1, -1])
def test_a_shared_variant_goes_to_the_gene_with_most_evidence(order, mixed, rng):
    calls = 1.0 * rng.binomial(2, 0.3, (1000, 60))
    y = 0.6 * calls[:, 19] + 0.1 * calls[:, 21:26].sum(axis=1) + rng.standard_normal(1000)
    genes = {"left": range(4, 20), "right": range(19, 39), "far": range(40, 60)}
    groups = {name: list(columns) for name, columns in list(genes.items())[::order]}
    model = GroupSplicingRegressor(groups, mixed=mixed, error_rate=1e-4).fit(genotypes(calls), y)
    assert list(model.selected_groups_) == ["right"]
    assert ("right",) in model.path_["groups"].tolist()
    assert np.flatnonzero(model.coef_).tolist() == [19]
