"""Every layout gives the same table."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from gsplice_gpu.io import read_sumstats
from gsplice_gpu.io.sumstats.tidying import from_frame

CHROM, POS, ID = ["1", "1", "2", "X"], [10, 20, 30, 40], ["rs1", "rs2", "rs3", "rs4"]
EA, OA = ["A", "C", "G", "AT"], ["G", "T", "A", "A"]
BETA, SE = np.array([0.5, -0.03, 0.012, -0.2]), np.array([0.01, 0.02, 0.01, 0.04])
FREQUENCY, Z = [0.1, 0.6, 0.3, 0.2], BETA / SE
MINUS_LOG10_P = -(special.log_ndtr(-np.abs(Z)) + np.log(2)) / np.log(10)
P = [f"{10 ** (-own % 1):.8f}e{-own // 1:.0f}" for own in MINUS_LOG10_P]
REF, ALT = ["G", "C", "A", "AT"], ["A", "T", "G", "A"]  # the effect allele is either
PLACE = {"CHR": CHROM, "POS": POS, "SNP": ID}
EFFECTIVE = 4 / (1 / 1000 + 1 / 4000)
LAYOUTS = {
    "GWAS-SSF": {"chromosome": CHROM, "base_pair_location": POS, "effect_allele": EA}
    | {"other_allele": OA, "beta": BETA, "standard_error": SE, "p_value": P, "rsid": ID}
    | {"effect_allele_frequency": FREQUENCY, "ci_upper": "#NA", "n": 5000},
    "GWAS-SSF hazards": {"chromosome": CHROM, "base_pair_location": POS, "effect_allele": EA}
    | {"other_allele": OA, "hazard_ratio": np.exp(BETA), "standard_error": "#NA", "rsid": ID}
    | {"neg_log_10_p_value": MINUS_LOG10_P, "n": 5000},
    "plink2": {"#CHROM": CHROM, "POS": POS, "ID": ID, "REF": REF, "ALT": ALT, "A1": EA}
    | {"TEST": "ADD", "OBS_CT": 5000, "BETA": BETA, "SE": SE, "T_STAT": Z, "P": P, "ERRCODE": "."},
    "plink2 logistic": {"#CHROM": CHROM, "POS": POS, "ID": ID, "REF": REF, "ALT": ALT, "A1": EA}
    | {"OMITTED": OA, "A1_FREQ": FREQUENCY, "FIRTH?": "N", "TEST": "ADD", "OBS_CT": 5000}
    | {"OR": np.exp(BETA), "LOG(OR)_SE": SE, "Z_STAT": Z, "P": P, "ERRCODE": "."},
    "regenie": {"CHROM": CHROM, "GENPOS": POS, "ID": ID, "ALLELE0": OA, "ALLELE1": EA}
    | {"A1FREQ": FREQUENCY, "N": 5000, "TEST": "ADD", "BETA": BETA, "SE": SE, "CHISQ": Z**2}
    | {"LOG10P": MINUS_LOG10_P, "EXTRA": "NA"},
    "BOLT-LMM": {"SNP": ID, "CHR": CHROM, "BP": POS, "GENPOS": 0.5, "ALLELE1": EA, "ALLELE0": OA}
    | {"A1FREQ": FREQUENCY, "F_MISS": 0, "BETA": BETA, "SE": SE, "P_BOLT_LMM": P},
    "SAIGE": {"CHR": CHROM, "POS": POS, "MarkerID": ID, "Allele1": OA, "Allele2": EA}
    | {"AC_Allele2": 50, "AF_Allele2": FREQUENCY, "BETA": BETA, "SE": SE, "Tstat": 99.0}
    | {"var": 3.0, "p.value": P, "N_case": 1000, "N_ctrl": 4000},
    "METAL": {"MarkerName": ID, "Allele1": list(map(str.lower, EA))}
    | {"Allele2": list(map(str.lower, OA)), "Freq1": FREQUENCY, "Effect": BETA, "StdErr": SE}
    | {"P-value": P, "Direction": "+?-"},
    "METAL by size": {"MarkerName": ID, "Allele1": EA, "Allele2": OA, "Weight": 5000.0}
    | {"Zscore": Z, "P-value": P, "Direction": "+?-"},
    "fastGWA": PLACE | {"A1": EA, "A2": OA, "N": 5000, "AF1": FREQUENCY, "BETA": BETA, "SE": SE},
    "COJO": {"SNP": ID, "A1": EA, "A2": OA, "freq": FREQUENCY, "b": BETA, "se": SE, "N": 5000},
    "LDSC": {"SNP": ID, "A1": EA, "A2": OA, "Z": Z, "N": 5000.0},
    "FinnGen": {"#chrom": CHROM, "pos": POS, "ref": OA, "alt": EA}
    | {"rsids": ["rs1,rs99", *ID[1:]], "nearest_genes": ["A1BG", "", "B,C", ""], "pval": P}
    | {"mlogp": MINUS_LOG10_P, "beta": BETA, "sebeta": SE, "af_alt": FREQUENCY},
    "daner": {"CHR": CHROM, "SNP": ID, "BP": POS, "A1": EA, "A2": OA, "FRQ_A_1000": 0.5}
    | {"FRQ_U_4000": FREQUENCY, "INFO": 0.9, "OR": np.exp(BETA), "SE": SE, "P": P},
    "daner by variant": PLACE | {"A1": EA, "A2": OA, "OR": np.exp(BETA), "SE": SE}
    | {"Nca": 2000, "Nco": 9000, "Neff_half": EFFECTIVE / 2},
    "p and sign": PLACE | {"EA": EA, "NEA": OA, "P": P, "sign": list("+-+-"), "N": 5000},
    "p and beta": PLACE | {"EA": EA, "NEA": OA, "P": P, "beta": BETA, "N": 5000},
}  # fmt: skip
NO_SIZE = ("BOLT-LMM", "METAL", "FinnGen")
CASES = ("SAIGE", "daner", "daner by variant")


def written(folder, columns, name="s.txt", **options):
    pd.DataFrame(columns).to_csv(folder / name, **{"sep": "\t", "index": False, **options})
    return folder / name


def assert_right(table, n=5000):
    assert table[["id", "effect_allele", "other_allele"]].T.values.tolist() == [ID, EA, OA]
    np.testing.assert_allclose(table["z"], Z, rtol=1e-6)
    np.testing.assert_allclose(table["n"], n)
    for name, right in (("se", SE), ("frequency", FREQUENCY)):
        assert table[name].isna().all() or np.allclose(table[name], right)
    assert table["pos"].tolist() in (POS, [0] * 4)


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout(name, tmp_path):
    path = written(tmp_path, LAYOUTS[name], "s.gz", sep=" " if name == "regenie" else "\t")
    if name in NO_SIZE:
        with pytest.raises(ValueError, match=r"does not give the sample size. Give n, or cases"):
            read_sumstats(path)
    table = read_sumstats(path, n=5000 if name in NO_SIZE else None)
    assert_right(table, EFFECTIVE if name in CASES else 5000)
    assert bool(table.attrs["cases"]) == (name in CASES)
    assert table["se"].notna().all() == (name not in ("LDSC", "METAL by size", "p and sign"))
    pd.testing.assert_frame_equal(from_frame(table), table)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    order=st.permutations(list(LAYOUTS["fastGWA"])),
    form=st.sampled_from([("\t", "."), (",", "."), (" ", "."), (";", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    ending=st.sampled_from(["\n", "\r\n"]),
)
def test_as_people_save_it(order, form, encoding, case, ending, tmp_path_factory):
    columns = {case(name): LAYOUTS["fastGWA"][name] for name in order}
    options = {"sep": form[0], "decimal": form[1], "encoding": encoding, "lineterminator": ending}
    assert_right(read_sumstats(written(tmp_path_factory.mktemp("s"), columns, **options)))


def test_rows_of_other_tests_and_failed_or_empty_rows_are_left_out(tmp_path):
    table = pd.DataFrame(LAYOUTS["plink2"])
    others = [table.assign(TEST="age", BETA=9.0), table[:1].assign(ID="rs9", ERRCODE="UNFINISHED")]
    assert_right(read_sumstats(written(tmp_path, pd.concat([*others, table]))))
    empty = pd.DataFrame({"SNP": ["rs7", "rs8"]})
    rows = pd.concat([empty, pd.DataFrame(LAYOUTS["LDSC"]), empty])
    assert_right(read_sumstats(written(tmp_path, rows)))


def test_sizes_from_beside_the_file_and_from_the_user(tmp_path):
    path = written(tmp_path, LAYOUTS["GWAS-SSF"] | {"n": "#NA"}, "s.tsv.gz")
    meta = (
        "samples:\n  - sample_size: 2000\n    sample_ancestry: [European]\n  - sample_size: 3000\n"
    )
    (tmp_path / "s.tsv.gz-meta.yaml").write_text(meta)
    assert_right(read_sumstats(path))
    assert_right(table := read_sumstats(path, cases=1000, controls=4000), EFFECTIVE)
    assert table.attrs["cases"] == 0.2
    path = written(tmp_path, LAYOUTS["plink2 logistic"] | {"OBS_CT": [5000, 2500, 5000, 5000]})
    assert_right(read_sumstats(path, cases=1000, controls=4000), EFFECTIVE / np.array([1, 2, 1, 1]))


def test_a_gwas_vcf(tmp_path):
    rows = zip(CHROM, POS, ID, OA, EA, BETA, SE, FREQUENCY, strict=True)
    lines = ["##fileformat=VCFv4.2", "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\ta\tb"]
    for at, (*site, beta, se, frequency) in enumerate(rows):
        values = {"ES": beta, "SE": se, "LP": 1, "AF": frequency, "SS": 5000}
        names = list(values)[:: 1 if at else -1]
        fields = [":".join(names), ".", ":".join(str(values[name]) for name in names)]
        lines.append("\t".join(map(str, [*site, ".", "PASS", ".", *fields])))
    (path := tmp_path / "s.vcf.gz").write_bytes(gzip.compress("\n".join(lines).encode()))
    assert_right(read_sumstats(path, trait="b"))
    with pytest.raises(ValueError, match="has 2 traits: 'a', 'b'"):
        read_sumstats(path)


def test_an_id_gives_the_position_where_no_column_does(tmp_path):
    ids = ["1:10", "chr1:20:T:C", "2_30_A_G", "X:40"]
    table = read_sumstats(written(tmp_path, LAYOUTS["LDSC"] | {"SNP": ids}))
    assert (table["chrom"].tolist(), table["pos"].tolist()) == (CHROM, POS)


@pytest.mark.parametrize("names", [("REF", "ALT"), ("Allele1", "Allele2")])
def test_the_effect_allele_is_never_guessed(names, tmp_path):
    path = written(tmp_path, PLACE | {names[0]: OA, names[1]: EA, "z": Z, "N": 5000})
    with pytest.raises(ValueError, match=r"which column has the effect allele.*'effect_allele'"):
        read_sumstats(path)
    assert_right(read_sumstats(path, columns={"effect_allele": names[1]}))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"b": ["0.5", "0.1", "big", "0.2"]}, {}, "line 4, column 'b': 'big' is not a number"),
        ({"b": "NA"}, {}, "no row with an allele, a test"),
        ({}, {"columns": {"odds_ratio": "b"}}, "negative odds ratios"),
        ({}, {"columns": {"se": "none"}}, "which column has the effect and its error"),
        ({}, {"columns": {"beta": "slope"}}, "has no column 'slope'"),
        ({}, {"columns": {"slope": "b"}}, "'slope' is no role"),
        ({}, {"cases": 10}, "or both cases and controls"),
        ({}, {"n": -1}, "n must be a count"),
    ],
)
def test_refusals(change, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_sumstats(written(tmp_path, LAYOUTS["COJO"] | change), **options)


def test_odds_ratios_that_are_called_effects_are_refused(tmp_path):
    table = pd.concat([pd.DataFrame(LAYOUTS["COJO"] | {"b": np.exp(BETA)})] * 30)
    with pytest.raises(ValueError, match="the effects lie around 1"):
        read_sumstats(written(tmp_path, table))
