"""What a user of the command reads."""

import logging

import numpy as np
import pytest

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.data.wording import Log
from tests.support.study import gsplice, refused, table

FIT = "fit --bfile s --window-variants 5 --out out"


@pytest.mark.parametrize(
    ("flags", "wanted"),
    [
        ("--size 3 --max-size 2", "--size 3 is above --max-size 2"),
        ("--size 99", "--size 99 is above the 12 groups"),
        ("--error-rate 2", "--error-rate must lie"),
        ("--ridge cv --criterion bic", "by cross-validation: leave out --criterion bic"),
        (
            "--effects sparse --search golden",
            "(--search golden, --threshold paper, --max-exchange 0)",
        ),
        ("--always-include nowhere", "--always-include names 'nowhere'"),
    ],
)
def test_errors_name_flags(flags, wanted, study):
    assert wanted in refused(f"{FIT} {flags}")


def test_a_warning_names_the_flag_and_python_its_argument(study):
    printed = gsplice(f"{FIT} --max-size 1")
    assert "Raise --max-size." in printed
    assert "1 group selected" in printed
    with pytest.warns(UserWarning, match="Raise max_size"):
        GroupSplicingRegressor(5, max_size=1).fit(study.dense, study.y)


def test_words_agree_with_counts_and_users_text_stays(caplog):
    with caplog.at_level(logging.INFO):
        for counts in ((1, 2), (np.int64(0), np.int64(1))):
            Log("test").info("%s: %d gene[s] at 5%% [is|are] in %d set[s]", "a[s]", *counts)
    assert caplog.messages == [
        "a[s]: 1 gene at 5% is in 2 sets",
        "a[s]: 0 genes at 5% are in 1 set",
    ]


@pytest.mark.parametrize("size", [20, 21])
def test_a_long_result_shows_its_first_groups(size, study):
    printed = gsplice(f"fit --bfile s --window-variants 1 --size {size} --out out")
    groups = table("out.groups.tsv")["group"]
    assert [f"{group} " in printed for group in groups] == [at < 20 for at in range(size)]
    assert ("the first 20 of 21 groups. All are in out.groups.tsv." in printed) == (size > 20)
    assert f"{groups.iloc[-1]} " in (study.folder / "out.log").read_text("utf-8")


def test_stability_shows_no_group_that_was_never_selected(study):
    printed = gsplice("stability --bfile s --window-variants 5 --resamples 3 --out out")
    found = table("out.stability.tsv")
    assert [f"{group} " in printed for group in found["group"]] == list(found["frequency"] > 0)
    flags = "--bfile s --window-variants 5 --resamples 2 --size 0 --out out"
    assert "No group was selected in any half" in gsplice(f"stability {flags}")
