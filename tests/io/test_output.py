import csv
import tempfile
from pathlib import Path

import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from gsplice_gpu.io.output import rounded, write_together


def cells_of(column):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "t")
        write_together({path: pd.DataFrame({"place": range(len(column)), "text": column})})
        text = path.read_bytes().decode()
    return [row[1] for row in csv.reader(text.splitlines(keepends=True), delimiter="\t")][1:]


@given(st.lists(st.text(" \t\n=@+-a", max_size=4), min_size=1, max_size=5))
def test_a_cell_is_escaped_whatever_its_neighbours(column):
    assert cells_of(column) == [cells_of([cell, "=1"])[0] for cell in column]


def test_a_genome_of_empty_cells():
    """A mixed model's scoring file has no group for nearly every variant."""
    assert cells_of([""] * 300_000 + ["a", " =1"])[-3:] == ["", "a", "' =1"]


def test_plain_numbers_are_no_formulas():
    cells = ["-1", "-2.5e3", "+7", "-", "-1+1", "-A1", "-1\n=2", "a\rb"]
    assert cells_of(cells) == [*cells[:4], "'-1+1", "'-A1", "'-1\n=2", "a\nb"]


def test_rounded_numbers():
    values = pd.Series([0.0, 1.0, 0.123456, -9.87654e-9, None])
    assert cells_of(rounded(values, 3)) == ["0.0", "1.0", "0.123", "-9.88e-09", "NA"]


@given(st.lists(st.tuples(st.text('a\t\n" ,é'), st.floats(), st.none() | st.integers(-9, 9))))
def test_a_table_is_written_as_pandas_would(tmp_path_factory, rows):
    table = pd.DataFrame(rows, columns=["te\txt", "real", "whole"]).astype({"whole": "Int64"})
    table = table.assign(flag=table["real"] > 0, mixed=table["real"].astype(object))
    table = table.assign(level=table["te\txt"].where(table["flag"]).astype("category"))
    write_together({(path := tmp_path_factory.mktemp("table") / "t.tsv"): table})
    expected = table.to_csv(sep="\t", na_rep="NA", index=False, lineterminator="\n")
    assert path.read_bytes() == expected.encode()
