import csv

import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from gsplice_gpu.io.output import to_tsv


def cells_of(column):
    text = to_tsv(pd.DataFrame({"place": range(len(column)), "text": column}))
    return [row[1] for row in csv.reader(text.splitlines(keepends=True), delimiter="\t")][1:]


@given(st.lists(st.text(" \t\n=@+-a", max_size=4), min_size=1, max_size=5))
def test_a_cell_is_escaped_whatever_its_neighbours(column):
    assert cells_of(column) == [cells_of([cell, "=1"])[0] for cell in column]


def test_a_genome_of_empty_cells():
    """A mixed model's scoring file has no group for nearly every variant."""
    assert cells_of([""] * 300_000 + ["a", " =1"])[-3:] == ["", "a", "' =1"]
