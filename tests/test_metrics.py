import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import matthews_corrcoef, recall_score

from gsplice_gpu import metrics

SUBSETS = st.sets(st.integers(0, 11), min_size=1, max_size=11)


@given(SUBSETS, SUBSETS)
def test_rates_agree_with_scikit_learn(true, selected):
    real, chosen = (np.isin(np.arange(12), list(labels)) for labels in (true, selected))
    assert metrics.mcc(true, selected, 12) == pytest.approx(matthews_corrcoef(real, chosen))
    assert metrics.tpr(true, selected) == pytest.approx(recall_score(real, chosen))
    assert metrics.fpr(true, selected, 12) == pytest.approx(1 - recall_score(~real, ~chosen))
    assert metrics.gse(true, selected) == chosen.sum() - real.sum()


def test_edge_cases():
    assert metrics.mcc(["a"], [], 5) == 0
    assert np.isnan(metrics.tpr([], ["a"]))
    assert metrics.reee([3, 4], [3, 5]) == pytest.approx(0.2)
    with pytest.raises(ValueError, match="n_groups is 1"):
        metrics.mcc([1], [2], 1)
    with pytest.raises(ValueError, match="shape"):
        metrics.reee([1, 2], [1])
