import re

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gsplice_gpu.io.tables.cells import Cells

CELL = st.text("0123456789012345678901234567890123456789.-+e,é", max_size=18)


@given(st.lists(CELL, min_size=1))
def test_decimals_are_what_float_gives_to_the_last_bit(row):
    cells = Cells.stacked([Cells.of([row]), Cells.of([row[::-1]])])
    assert cells.text().tolist() == [row, row[::-1]]
    for cell, value in zip(row[::-1], cells[1].decimals(), strict=True):
        simple = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)", cell) and len(cell.lstrip("+-")) <= 15
        assert value.hex() == float(cell).hex() if simple else np.isnan(value)


def test_lines_whose_lengths_make_up_for_each_other_are_not_split():
    for separator in ", ":
        assert Cells.split("a,b,c\nd\n".replace(",", separator), separator, 2) is None
        assert Cells.split("a\nb,c,d\n".replace(",", separator), separator, 2) is None
    assert Cells.split(" a \tb\nc d \n", " ", 2).text().tolist() == [["a", "b"], ["c", "d"]]
