"""Files saved in other ways give the clean file's result, or a message that names the cause."""

import gzip
import lzma
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gsplice_gpu.io.annotations.grouping import from_lists
from gsplice_gpu.io.annotations.regions import read_regions
from gsplice_gpu.io.tables import layout, text
from gsplice_gpu.io.tables.matrix import read_matrix
from gsplice_gpu.io.tables.samples import read_sample_table


def samples(path):
    table = read_sample_table(path, "PHENO")
    return table.ids.to_numpy().tolist(), {
        name: table.column(name).tolist() for name in table.names
    }


def matrix(path):
    result = read_matrix(path)
    return result.samples["iid"].tolist(), list(result.features), result.values.tolist()


def groups(path):
    index = from_lists([(path, [])], pd.DataFrame({"id": ["a", "b", "c"]}))
    return {label: index.members(j).tolist() for j, label in enumerate(index.labels)}


FILES = {
    samples: (
        "FID\tIID\tbmi\tsite\nf\t007\t21.5\tZürich\ng\t7\t30.25\tBern\nh\t8\t19\tBern\n",
        (
            [["f", "007"], ["g", "7"], ["h", "8"]],
            {"bmi": [21.5, 30.25, 19], "site": ["Zürich", "Bern", "Bern"]},
        ),
    ),
    matrix: (
        "id\ta\tb\n01\t-9\t0.5\n02\t1.25\t3e-2\n03\t4\t5\n",
        (["01", "02", "03"], ["a", "b"], [[-9, 0.5], [1.25, 0.03], [4, 5]]),
    ),
    groups: ("feature\tgroup\na\tgène\nc\tgène\nc\ttwo\n", {"gène": [0, 2], "two": [2]}),
    lambda path: read_regions(path).iloc[:, :4].to_numpy().tolist(): (
        "chr\tstart\tend\tgene\n1\t5\t9\tA\nX\t7\t8\tB\n2\t1\t2\tC\n",
        [["1", 5, 9, "A"], ["X", 7, 8, "B"], ["2", 1, 2, "C"]],
    ),
}
FORMS = {
    "clean": str.encode,
    "crlf": lambda t: t.replace("\n", "\r\n").encode(),
    "cr": lambda t: t.replace("\n", "\r").encode(),
    "no last line end": lambda t: t.rstrip().encode(),
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 unmarked": lambda t: t.encode("utf-16-be"),
    "windows-1252": lambda t: t.encode("cp1252"),
    "gzip": lambda t: gzip.compress(t.encode("utf-16")),
    "xz": lambda t: lzma.compress(t.encode()),
    "utf-32": lambda t: t.encode("utf-32"),
    "commas": lambda t: t.replace("\t", ", ").encode(),
    "decimal commas": lambda t: ("sep=;\n" + t.replace("\t", ";").replace(".", ",")).encode(),
    "spaces": lambda t: t.replace("\t", "   ").encode(),
    "quoted": lambda t: re.sub(r"[^\t\n]+", r'"\g<0>"', t).replace("\t", ",").encode(),
    "quoted with spaces": lambda t: re.sub(r"[^\t\n]+", r'"\g<0>"', t).replace("\t", " ").encode(),
    "blank rows": lambda t: ("\n" + t.replace("\n", "\n\t\t\n\n")).encode(),
    "title": lambda t: ("Export of the cohort study data\n\n" + t).encode(),
    "title with spaces": lambda t: (
        "Export of the cohort study data\n" + t.replace("\t", " ")
    ).encode(),
    "comment": lambda t: ("# made by hand, in May\n" + t).encode(),
    "trailing separators": lambda t: t.replace("\n", "\t\n").replace("\t", ",").encode(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("read", FILES, ids=["samples", "matrix", "groups", "regions"])
def test_other_forms_give_the_clean_result(read, form, tmp_path):
    content, expected = FILES[read]
    (tmp_path / "f.txt").write_bytes(FORMS[form](content))
    assert read(tmp_path / "f.txt") == expected


def test_plink_tables_may_mix_tabs_and_spaces(tmp_path):
    (tmp_path / "f").write_text("f a\t1.5\ng b\t2\n")
    assert samples(tmp_path / "f") == ([["f", "a"], ["g", "b"]], {"PHENO1": [1.5, 2]})


def test_levels_with_underscores_are_not_numbers(tmp_path):
    (tmp_path / "f").write_text("IID batch\na 1_3\nb 13_1\n")
    assert samples(tmp_path / "f")[1] == {"batch": ["1_3", "13_1"]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"IID\ty\na\t1,234\nb\t2,500\n", "line 2, column 'y': '1,234' is not a number"),
        (b"IID;y\na;1,5\nb;2.500\nc;3\n", "line 3, column 'y': '2.500' is not a number"),
        (b"IID,y\na,12%\nb,5%\n", "'12%' is not a number"),
        (b"IID,y\na,1\nb,2,5\nc,3\n", "line 3: 3 fields"),
        (b"PK\x03\x04....", "a spreadsheet"),
        (gzip.compress(b"IID y\n" * 50, mtime=0)[:-9], "truncated or damaged"),
        (b"\0\1\2\3\0\0\7\7", "not a text file"),
    ],
)
def test_what_cannot_be_read_is_named(content, message, tmp_path):
    if content.startswith(b"PK"):
        pytest.importorskip("python_calamine")
    (tmp_path / "f").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        samples(tmp_path / "f")


def test_labels_that_look_alike_are_reported(tmp_path, caplog):
    (tmp_path / "f").write_text("group\tfeature\nTP53\ta\ntp53\tb\nTP53\tzz\n")
    assert groups(tmp_path / "f") == {"TP53": [0], "tp53": [1]}
    assert "'TP53' and 'tp53' look alike" in caplog.text
    assert "1 feature is not in the data: 'zz'" in caplog.text


CELLS = ["1.5", "-9", "NA", "", " 2 ", "1_0", "x y", "#", '"q"', "é", "inf", "1,5", ".", "1e3"]


@settings(max_examples=200)
@given(st.integers(0, 10**6), st.sampled_from("\t,; "), st.sampled_from([1, 60, 1 << 20]))
def test_blocks_and_whole_columns_read_as_single_rows_and_cells_do(
    tmp_path, monkeypatch, seed, separator, block
):
    rng = np.random.default_rng(seed)
    cells = np.where(
        rng.random((30, 3)) < 0.02, rng.choice(CELLS, (30, 3)), rng.choice(CELLS[:3], (30, 3))
    )
    lines = [separator.join(row) for row in cells]
    lines.insert(rng.integers(30), rng.choice(["", "# note", 2 * separator, lines[0]]))
    (tmp_path / "t").write_text("\n".join(lines) + rng.choice(["", "\n"]), "utf-8")
    monkeypatch.setattr(layout, "_BLOCK_CHARACTERS", block)
    table = layout.Table(tmp_path / "t")

    def outcome(read):
        try:
            return read()
        except ValueError as error:
            return str(error)

    rows = outcome(lambda: list(map(tuple, table.rows())))
    assert rows == outcome(
        lambda: [row for b in table.blocks() for row in zip(b.lines, b.cells.tolist(), strict=True)]
    )
    for column in np.array([cells for _, cells in rows], object).T if type(rows) is list else ():
        if (plain := table.plain_numbers(column)) is not None:
            np.testing.assert_array_equal(plain, list(map(table.number, column)))


def test_a_bad_cell_deep_in_a_plain_table_is_named(tmp_path):
    lines = [f"s{i}\t{i}.5\t{'NA' if i % 9 else 1}" for i in range(5000)]
    lines[4000] = "s4000\t4O.5\t1"
    (tmp_path / "t").write_text("\n".join(["IID\tage\tpc", *lines]))
    table = read_sample_table(tmp_path / "t", "COVAR")
    assert table.column("pc").count() == 557
    with pytest.raises(ValueError, match=r"line 4002, column 'age': '4O\.5' is not a number"):
        table.column("age")


@pytest.mark.parametrize("word", ["€", "−1×", "ÄÖÜ", "Łódź", "北京", "µg"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-32"])
def test_short_files_of_unusual_words(word, encoding, tmp_path):
    (tmp_path / "f.gz").write_bytes(f"IID\tsite\na\t{word}\nb\tx\n".encode(encoding))
    assert samples(tmp_path / "f.gz")[1] == {"site": [word, "x"]}


def test_the_stated_limits(tmp_path, monkeypatch):
    (tmp_path / "f").write_bytes(gzip.compress(b"1," * (layout.MOST_COLUMNS + 1), 1))
    with pytest.raises(ValueError, match="line 1: there are over 10,000,000 columns"):
        matrix(tmp_path / "f")
    monkeypatch.setattr(text, "LONGEST_LINE", 5_000_000)
    with pytest.raises(ValueError, match="a line of over 5,000,000 bytes"):
        matrix(tmp_path / "f")
