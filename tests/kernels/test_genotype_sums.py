import numpy as np
import pytest

from tests.support.genotype_sums import check_genotype_sums


@pytest.mark.parametrize("n", [13, 64, 1003, 4101])
@pytest.mark.parametrize("missing", [0, 0.003, 0.1])
def test_sums_match_numpy_at_every_remainder_of_a_block(n, missing):
    rng = np.random.default_rng(n)
    for size in range(2, 10):
        check_genotype_sums(rng, n, size, missing)
