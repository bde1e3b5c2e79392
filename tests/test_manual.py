"""The manual's commands and the docstrings' examples run, and print what they show."""

import doctest
import html
import os
import re
import shlex
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.cli import main
from tests.support.study import gsplice, needs_plink2, plink2, table

ROOT = Path(__file__).parents[1]
MODULES = ["", ".io", ".grouping", ".plot", ".datasets", ".preprocessing", ".metrics"]
PUBLIC = {
    name: own
    for module in (import_module(f"gsplice_gpu{name}") for name in MODULES)
    for name in module.__all__
    if callable(own := getattr(module, name))
}


def blocks(page):
    """Each one's language and text."""
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def follow(page):
    """Run its commands and its Python. Gives all that the commands printed, and the variables."""
    printed, namespace = [], {}
    for language, text in blocks(page):
        if language == "python":
            exec(text, namespace)
        elif language == "text":
            for part in text.split("...\n"):
                assert " ".join(part.split()) in " ".join(printed[-1].split())
        for line in text.replace("\\\n", "").splitlines() * (language == "sh"):
            program, *arguments = shlex.split(line, comments=True)
            if program == "gsplice":
                printed.append(gsplice(shlex.join(arguments)))
            elif program in ("cd", "plink2"):
                (os.chdir if program == "cd" else plink2)(" ".join(arguments))
    return "".join(printed), namespace


@pytest.fixture
def with_mice(data_folder, tmp_path, monkeypatch):
    for path in data_folder.glob("mouse_hs1940.*"):
        (tmp_path / path.name).symlink_to(path)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    gsplice(f"demo --out {folder}/gsplice-demo")
    return folder


def test_the_readme(with_mice):
    namespace = follow("README.md")[1]
    assert set(namespace["model"].selected_groups_) == set(namespace["true_groups"])


@pytest.mark.filterwarnings("ignore:Inflation")
@pytest.mark.slow
def test_the_quick_start(with_mice):
    printed, namespace = follow("docs/tutorial.md")
    assert "Warning" not in printed
    assert namespace["model"].selected_groups_.tolist() == table("cd8.groups.tsv")["group"].tolist()
    assert namespace["r2"].mean() > 0.4
    assert Path("genome.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_how_to_for_relatives(with_mice):
    assert "Warning" not in follow("docs/relatives.md")[0]


@pytest.mark.parametrize(
    "page",
    [
        "cohort",
        "rare-variants",
        "breeding",
        "expression",
        pytest.param("scoring", marks=needs_plink2),
    ],
)
def test_a_how_to(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "text" in dict(blocks(f"docs/{page}.md"))
    assert "Warning" not in follow(f"docs/{page}.md")[0]


@pytest.mark.parametrize(
    "name",
    [pytest.param(k, marks=[needs_plink2] * ("``plink2" in v.__doc__)) for k, v in PUBLIC.items()],
)
def test_a_docstrings_example(name, demo, monkeypatch):
    monkeypatch.chdir(demo)
    text, namespace = PUBLIC[name].__doc__, {}
    exec(dict(blocks("docs/python.md"))["python"], namespace)
    for arguments in re.findall("After ``plink2 (.*)``", text):
        pytest.importorskip({"read_pgen": "pgenlib", "read_vcf": "cyvcf2"}.get(name, "bgen"))
        plink2(arguments)
    example = doctest.DocTestParser().get_doctest(text, namespace, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0 == failed


@pytest.mark.slow
def test_names_can_be_pasted_from_the_built_site(tmp_path):
    pytest.importorskip("furo")
    subprocess.run([sys.executable, "-m", "sphinx", "-qW", ROOT / "docs", tmp_path], check=True)
    pages = {
        path.stem: html.unescape(re.sub("<[^>]+>", "", path.read_text("utf-8")))
        for path in tmp_path.glob("*.html")
    }
    flags = {flag for own in main.commands.values() for each in own.params for flag in each.opts}
    assert flags <= set(re.findall(r"-[-\w]+", pages["commands"]))
    dashed = "|".join(f"–{flag[2:]}" for flag in flags if flag.startswith("--"))
    assert not [found for text in pages.values() for found in re.findall(dashed, text)]
    attributes = GroupSplicingRegressor.__doc__.partition("Attributes")[2]
    listed = [own.split(", ") for own in re.findall(r"^ *([\w, ]+_) :", attributes, re.MULTILINE)]
    assert len(listed) > 5
    assert not [names for names in listed if f"{', '.join(names)} (" not in pages["python"]]
