"""Phenotypes, covariates, matrices and pedigrees as other tools write them."""

import bz2
import errno
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gsplice_gpu.io import output, read_pgen, read_plink
from tests.support.data import least_squares, write_plink
from tests.support.study import gsplice, needs_plink2, plink2, refused, selected, table

FIT = "fit --bfile s --window-variants 5 --out out"
ACTIVE = [*range(10, 15), *range(40, 45)]


def covariates():
    stored = json.loads(Path("out.model.json").read_text())["covariates"]
    return {entry["name"]: entry["levels"] for entry in stored}


def write(path, header, template, frame):
    rows = [template.format(n=n, m=n + 1, **row) for n, row in enumerate(frame.to_dict("records"))]
    Path(path).write_text("\n".join([header] * bool(header) + rows) + "\n")


PHENOTYPES = {
    "write.table": ('"FID" "IID" "y"', '"{m}" "{FID}" "{IID}" {y}'),
    "write.table with row names": ('"y"', '"{IID}" {y}'),
    "write.csv": ('"","mouse","y"', '"{m}","{IID}",{y}'),
    "to_csv twice": (",Unnamed: 0,y,animal", "{n},{n},{y},{IID}"),
    "Oxford": ("ID_1 ID_2 missing sex y\n0 0 0 D P", "{FID} {IID} 0 1 {y}"),
    "QCTOOL": ("ID y\n0 P", "{IID} {y}"),
    "spaces over tabs": ("FID IID y", "{FID}\t{IID}\t{y}"),
    "# and spaces over tabs": ("#FID IID y", "{FID}\t{IID}\t{y}"),
    "unknown headings": ("Familie;Tier;y", "{FID};{IID};{y}"),
    "a second ID": ("lab_id,y,patient_id", "9{m},{y},{IID}"),
    "no header and no FID": ("", "{IID} {y} 7"),
    "a cell over two lines": ('IID,"y\n(kg)"', "{IID},{y}"),
}


@pytest.mark.parametrize("layout", PHENOTYPES)
def test_phenotype_layouts(layout, study):
    write("p.txt", *PHENOTYPES[layout], study.ids.assign(y=study.y)[::-1])
    expected = least_squares(study.dense[:, ACTIVE], study.y)[1:]
    np.testing.assert_allclose(study.fit("--pheno p.txt"), expected)
    assert re.search(r"p.txt is read as .* the sample ID in column \d", study.output)
    assert "Warning" not in study.output


def test_workbooks_and_bzip2(study):
    for module in ("openpyxl", "python_calamine"):
        pytest.importorskip(module)
    expected = study.fit()
    write_plink(Path("t"), study.calls, ids=[("0", str(1000 + i)) for i in range(201)])
    frame = pd.DataFrame({"eid": 1000 + np.arange(201), "y": study.y, "note": 'a "b"\nc'})[::-1]
    with pd.ExcelWriter("p.xlsx") as book:
        frame.to_excel(book, sheet_name="data", index=False, startrow=2)
        frame[:3].to_excel(book, sheet_name="old")
    Path("p.bz2").write_bytes(bz2.compress(frame.to_csv(index=False).encode(), 1))
    for name in ("p.bz2", "p.xlsx"):
        weights = study.fit(f"--pheno {name} --pheno-name y", "--bfile t")
        pd.testing.assert_series_equal(weights, expected)
    assert "2 sheets; only 'data' is read" in study.output


@pytest.mark.parametrize(("name", "template"), [("Line {}", "{IID}\t{y}"), ("a,{}", "{IID} {y}")])
def test_ids_with_spaces_or_commas(name, template, study):
    expected, ids = study.fit(), [name.format(i) for i in range(201)]
    Path("s.fam").write_text("#IID\tSEX\n" + "".join(f"{iid}\t1\n" for iid in ids))
    for header in ("", re.sub("[{}]", "", template)):
        write("p.txt", header, template, pd.DataFrame({"IID": ids, "y": study.y})[::-1])
        pd.testing.assert_series_equal(study.fit("--pheno p.txt"), expected)


def test_ids_that_are_not_settled_are_refused_until_a_flag_settles_them(study):
    expected = study.fit()
    study.write("p.tsv", pd.DataFrame({"a": study.ids["IID"][::-1].values, "y": study.y}))
    study.write("p.tsv", table("p.tsv").assign(b=study.ids["IID"]))
    message = refused(f"{FIT} --pheno p.tsv --pheno-name y")
    assert "--pheno-id" in message
    assert "a | y | b" in message
    weights = study.fit("--pheno p.tsv --pheno-name y --pheno-id b")
    pd.testing.assert_series_equal(weights, expected)


def test_row_numbers_are_not_joined_to_ids(study):
    write_plink(Path("t"), study.calls, ids=[("0", str(i + 1)) for i in range(201)])
    pd.Series(study.y, name="y").to_csv("p.csv")
    assert "only row numbers" in refused("fit --bfile t --pheno p.csv --window-kb 5 --out x")


@settings(max_examples=25)
@given(data=st.data())
@pytest.mark.slow
def test_moving_or_adding_columns_never_changes_the_fit_silently(study, data):
    rng = np.random.default_rng(0)
    heading = data.draw(st.sampled_from(["IID", "patient_id", "Tier"]))
    extras = {"n": rng.permutation(201), "id": 5000 + np.arange(201), "cage": "a", "w": study.y**2}
    frame = pd.DataFrame({heading: study.ids["IID"], "y": study.y, "age": study.covariates["age"]})
    frame = frame.assign(
        **{k: extras[k] for k in data.draw(st.sets(st.sampled_from(list(extras))))}
    )
    frame = frame[data.draw(st.permutations(sorted(frame)))].sample(frac=1, random_state=0)
    study.write("p.tsv", frame, index=data.draw(st.booleans()))
    weights = study.fit("--pheno p.tsv --pheno-name y --covar p.tsv --covar-name age")
    columns = np.column_stack([study.dense[:, ACTIVE], study.covariates["age"]])
    np.testing.assert_allclose(weights, least_squares(columns, study.y)[1:-1])


def test_covariate_files_repeat_and_other_files_do_not(study):
    components = study.ids.assign(**{f"PC{k}": np.sin(k * np.arange(201)) for k in range(1, 5)})
    study.write("a.tsv", study.covariates)
    study.write("b.tsv", components[::-1])
    study.write("both.tsv", study.covariates.merge(components))
    expected = study.fit("--covar both.tsv")
    np.testing.assert_allclose(study.fit("--covar a.tsv --covar b.tsv"), expected)
    gsplice("predict --model out.model.json --bfile s --covar b.tsv --covar a.tsv --out new")
    study.fit("--covar a.tsv --covar b.tsv --covar-name age,PC2-PC4")
    assert list(covariates()) == ["age", "PC2", "PC3", "PC4"]
    assert "PC2 comes first" in refused(f"{FIT} --covar b.tsv --covar-name PC4-PC2")
    study.write("c.tsv", components.assign(PC1=1))
    assert "each have a column 'PC1'" in refused(f"{FIT} --covar b.tsv --covar c.tsv")
    for flag in ("--pheno", "--grm", "--matrix", "--gene-sets"):
        assert f"{flag} is given 2 times" in refused(f"{FIT} {flag} a.tsv {flag} b.tsv")
    assert "given 2 times" in refused("predict --model a --model b --bfile s --out x")


def test_region_and_group_files_repeat(study):
    files = {"a": "1 11000 15000 A", "b": "B,42000,42000,1", "c": "rs12 A", "d": "B rs41 rs42"}
    for name, text in files.items():
        Path(name).write_text(text)
    flags = "--regions a --regions-columns auto --regions b --regions-columns 4,2,3,1"
    assert selected(f"--bfile s {flags}")[0] == ["A", "B"]
    assert selected("--bfile s --groups c --groups d")[0] == ["A", "B"]
    Path("sets.gmt").write_text("both\t\tA\tB\n")
    assert selected(f"--bfile s {flags} --gene-sets sets.gmt")[0] == ["both"]


@needs_plink2
def test_ranges_and_none_are_read_as_plink2_reads_them(study):
    frame = study.covariates.assign(**{"a-b": np.cos(np.arange(201)), "z": np.arange(201) % 7})
    frame.loc[:5, "site"], frame.loc[6:9, "site"] = "NONE", "none"
    study.write("c.tsv", frame)
    plink2("--bfile s --covar c.tsv --covar-name age-z --write-covar --out judge")
    judged = pd.read_csv("judge.cov", sep="\t").iloc[:, 2:]
    study.fit("--covar c.tsv --covar-name age-z")
    assert list(covariates()) == list(judged)
    assert covariates()["site"] == sorted(set(judged["site"]) - {"NONE"})
    assert f"{(judged['site'] != 'NONE').sum()} samples are used" in study.output


def test_a_model_with_the_level_none_still_predicts(study):
    study.write("c.tsv", study.covariates)
    study.fit("--covar c.tsv")
    gsplice("predict --model out.model.json --bfile s --covar c.tsv --out before")
    for path in map(Path, ("c.tsv", "out.model.json")):
        path.write_text(path.read_text().replace("west", "NONE"))
    gsplice("predict --model out.model.json --bfile s --covar c.tsv --out after")
    pd.testing.assert_frame_equal(table("after.pred.tsv"), table("before.pred.tsv"))


@pytest.mark.parametrize("levels", [["1", "2", "30"], ["1", "2", "3", "3b"]])
def test_categories_coded_as_numbers(levels, study):
    frame = study.ids.assign(batch=np.resize(levels, 201))
    study.write("c.tsv", frame)
    if "3b" in levels:
        assert "--covar-categorical batch" in refused(f"{FIT} --covar c.tsv")
    else:
        assert "batch is read as categories" in gsplice(f"{FIT} --covar c.tsv")
    weights = study.fit("--covar c.tsv --covar-categorical batch")
    assert covariates() == {"batch": levels}
    columns = np.column_stack([study.dense[:, ACTIVE], pd.get_dummies(frame["batch"]).iloc[:, 1:]])
    expected = least_squares(columns, study.y)
    np.testing.assert_allclose(weights, expected[1:11])
    study.write("c.tsv", frame.replace({"2": "2.0"}))
    gsplice("predict --model out.model.json --bfile s --covar c.tsv --out new")
    predicted = table("new.pred.tsv")["prediction"]
    np.testing.assert_allclose(predicted, expected[0] + columns @ expected[1:])


def test_an_oxford_file_gives_its_own_covariates(study):
    frame = study.covariates.assign(y=study.y, site=np.arange(201) % 3)
    header = "ID_1 ID_2 missing age site other y\n0 0 0 C D B P"
    write("p.sample", header, "{FID} {IID} 0.0{n} {age} {site} 1 {y}", frame)
    study.fit("--pheno p.sample --pheno-name y --covar p.sample")
    assert covariates() == {"age": None, "site": ["0", "1", "2"]}


@pytest.mark.parametrize("copy", [lambda y: y, lambda y: (2.2 * y + 70).round(3), np.exp])
def test_the_phenotype_is_no_covariate_under_any_name(copy, study):
    study.write("c.tsv", study.covariates)
    expected = study.fit("--covar c.tsv")
    study.write("c.tsv", study.covariates.assign(weight=copy(study.y)))
    pd.testing.assert_series_equal(study.fit("--covar c.tsv"), expected)
    assert "Warning: The covariate weight is the phenotype" in study.output


def test_what_looks_wrong_is_reported(study, rng):
    study.write("c.tsv", study.ids.assign(near=study.y + 0.05 * rng.standard_normal(201)))
    assert "near all but equals the phenotype" in gsplice(f"{FIT} --covar c.tsv")
    write_plink(
        Path("s"), np.where(rng.random((201, 60)) < 0.3, np.nan, study.dense.round()), study.y
    )
    assert re.search(r"about (29|30|31)% of the calls are missing", gsplice(FIT))
    write_plink(Path("s"), np.ones((201, 60)), (study.y > 0).astype(int))
    printed = gsplice(FIT)
    assert "No group could be selected" in printed
    assert "with 0 as control and 1 as case" in printed


@pytest.fixture
def expression(study, rng):
    names = ["TP53", "ID1", "EGFR", "lipid"]
    frame = pd.DataFrame(rng.integers(0, 999, (60, 4)), 101 + np.arange(60), names)
    y = frame["ID1"] - frame["lipid"] + rng.normal(0, 20, 60).round(2)
    y[::-1].rename("y").to_csv("p.csv", index_label="patient_id")
    return frame, y


def geo(frame):
    body = frame.T.to_csv(sep="\t", index_label="ID_REF", quoting=2)
    notes = '!Series_title\t"A, b"\n' * 150 + "!Sample_title" + '\t"t"' * 60
    return f"{notes}\n!series_matrix_table_begin\n{body}!series_matrix_table_end\n"


MATRICES = {
    "patient_id": (lambda f: f.to_csv(index_label="patient_id"), ""),
    "an index too": (lambda f: f.reset_index(names="mouse").to_csv(), ""),
    "two IDs": (lambda f: f.assign(sample_id=f.index[::-1]).to_csv(index_label="patient_id"), ""),
    "write.table": (lambda f: f.to_csv(sep=" ", index_label=False, quoting=2), ""),
    "unquoted": (lambda f: f.to_csv(sep=" ", index_label=False), ""),
    "a flag": (lambda f: f.assign(k=f.index).to_csv(index=False), "--matrix-id k"),
    "GEO": (geo, "--transposed"),
    "GEO, with no flag": (geo, ""),
}


@pytest.mark.parametrize("layout", MATRICES)
def test_matrix_layouts(layout, expression, study):
    (frame, y), (text, flags) = expression, MATRICES[layout]
    Path("m.txt").write_text(text(frame))
    weights = study.fit(f"--pheno p.csv {flags}", "--matrix m.txt", "")
    np.testing.assert_allclose(weights, least_squares(frame[["ID1", "lipid"]], y.to_numpy())[1:])
    assert "4 in groups, 0 of them in several; 0 in none" in study.output


def test_numeric_gene_ids_name_the_features(expression):
    frame = expression[0].set_axis([7157, 3397, 1956, 12], axis=1)
    frame.T.to_csv("m.csv", index_label="GeneID")
    assert selected("--matrix m.csv --transposed --pheno p.csv")[0] == ["12", "3397"]


def test_an_unrecognised_id_column_is_not_paired_by_row_order(expression):
    frame, y = expression
    frame.to_csv("m.csv", index_label="Tier")
    y[::-1].rename("y").to_csv("p.csv", index_label="Tier")
    flags = "--matrix m.csv --pheno p.csv --pheno-name y"
    assert "give --matrix-id Tier" in refused(f"fit {flags} --out x")
    assert selected(f"{flags} --matrix-id Tier")[0] == ["ID1", "lipid"]


def test_the_phenotype_is_no_feature_under_any_name(expression):
    frame, y = expression
    frame.assign(outcome=y).to_csv("m.csv", index_label="patient_id")
    groups, printed = selected("--matrix m.csv --pheno p.csv")
    assert groups == ["ID1", "lipid"]
    assert "Left out of the features, as the phenotype y: 'outcome'" in printed
    frame.assign(pounds=2.2 * y).to_csv("m.csv", index_label="patient_id")
    assert "all but equal the phenotype y: 'pounds'" in selected("--matrix m.csv --pheno p.csv")[1]


@needs_plink2
def test_a_raw_file_gives_the_fit_of_its_bed(study):
    expected = study.fit()
    plink2("--bfile s --export A --out s")
    weights = study.fit(source="--matrix s.raw")
    np.testing.assert_allclose(weights.abs(), expected.abs(), atol=1e-4)
    assert "60 in groups" in study.output


@needs_plink2
def test_headers_and_comments_in_pedigree_and_variant_files(study):
    plink2("--bfile s --make-pgen --out s")
    expected = read_plink("s")
    rows = expected.variants[["chrom", "pos", "id", "allele2", "allele1"]]
    body = rows.to_csv(sep="\t", header=False, index=False)
    Path("s.bim").write_text(f"##made by hand\n#CHROM POS ID REF ALT\n{body}")
    for path in map(Path, ("s.psam", "s.fam")):
        path.write_text("# A comment on the study\n#another\n" + path.read_text())
    plink2("--bfile s --make-bed --out judge")
    for found in (read_plink("s"), read_plink("judge"), read_pgen("s")):
        assert found.variants.to_numpy().tolist() == expected.variants.to_numpy().tolist()
        assert found.samples["iid"].tolist() == expected.samples["iid"].tolist()


@needs_plink2
def test_dosages_are_read_wherever_a_file_has_them(study):
    plink2("--dummy 80 40 scalar-pheno dosage-freq=0.5 --seed 1 --out d")
    plink2("--pfile d --export vcf vcf-dosage=DS --out d")
    plink2("--pfile d --make-pgen erase-dosage --out hard")
    assert np.nansum(read_pgen("d").to_numpy() % 1) > 100
    flags = "--pheno d.psam --pheno-name PHENO1 --out x"
    for source in ("--pfile d", "--vcf d.vcf"):
        assert "Dosages are read, as there are dosages" in gsplice(f"fit {source} {flags}")
        assert "Hard calls are read, as asked" in gsplice(f"fit {source} --no-dosages {flags}")
    assert "Hard calls are read, as there are no dosages" in gsplice(f"fit --pfile hard {flags}")
    assert "Dosages are read" in gsplice(f"fit --pfile hard --pfile d {flags}")


def test_messages_name_the_file_and_the_place(study, monkeypatch):
    Path("m.csv").write_text("a,y\n1,2\n\n3,inf\n4,5\n")
    assert "m.csv, line 4, column 'y'" in refused("fit --matrix m.csv --pheno-name y --out x")
    study.write("c.tsv", study.covariates.assign(age=np.nan))
    assert "c.tsv: the covariate 'age' has no value" in refused(f"{FIT} --covar c.tsv")
    study.fit()
    document = json.loads(Path("out.model.json").read_text())
    document["features"][1]["weights"] += document["features"][0]["weights"]
    document["features"][0]["weights"] = []
    Path("bad.json").write_text(json.dumps(document))
    message = refused("predict --model bad.json --bfile s --out x")
    assert "bad.json is damaged" in message
    assert "'rs10' has 0 weights and needs 1" in message

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(output.os, "fsync", full)
    assert "out.groups.tsv cannot be written: No space" in refused(FIT)
