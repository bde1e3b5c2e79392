"""The package's shape: its layers, its public names, and the examples in its manual."""

import ast
import re
import shlex
from importlib import import_module
from pathlib import Path

import pytest

import gsplice_gpu
from gsplice_gpu.cli import main
from tests.support.study import gsplice, table

ROOT = Path(__file__).parents[1]
#: For each package, from the bottom up. A module may import from its own layer or an earlier one.
LAYERS = {
    (): [
        "backend _moved",
        "data",
        "kernels",
        "designs",
        "columns",
        "families",
        "null",
        "search",
        "inference",
        "fitting",
        "io",
        "plot metrics datasets preprocessing grouping",
        "estimators",
        "report",
        "cli __main__",
    ],
    ("families",): [
        "baseline newton quantiles",
        "family",
        "fits",
        "gaussian logistic poisson cox multinomial",
        "multitask",
    ],
    ("null",): ["model wild_values halves", "ranks score_tests surrogate", "kinship"],
    ("fitting",): [
        "accuracy prediction problem refit",
        "setup",
        "cross_validation",
        "choice inputs",
        "effects solution",
        "engine result",
        "mixed",
        "analysis",
    ],
    ("io",): [
        "tables",
        "annotations",
        "genotypes",
        "frequencies",
        "matching",
        "scoring",
        "output weights model_file saving",
    ],
}
PUBLIC = {
    "": "GroupSelector GroupSplicingClassifier GroupSplicingCox GroupSplicingPoisson "
    "GroupSplicingRegressor MultiTaskGroupSplicing credible_sets datasets "
    "ggsplicing grouping gsplicing io metrics plot preprocessing sgsplicing stability_selection "
    "with_covariates",
    ".grouping": "regions windows",
    ".datasets": "make_group_regression",
    ".io": "Genotypes SavedModel load_model read_bgen read_pgen read_plink read_vcf save_model",
    ".metrics": "fpr gse mcc reee tpr",
    ".plot": "criterion genome spline stability",
    ".preprocessing": "NaturalSplines",
}


def imports(path, parts):
    """What a module imports from the package, each as a tuple of names below its root."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = (*parts[: -node.level], *(node.module or "").split("."))
            yield from ((*filter(None, source), alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom | ast.Import):
            assert "gsplice_gpu" not in ast.unparse(node), f"{path} has an absolute import"


@pytest.mark.parametrize("folder", LAYERS, ids=str)
def test_imports_point_downward(folder):
    level = {name: at for at, names in enumerate(LAYERS[folder]) for name in names.split()}
    level |= {"__version__": -1, "__init__": len(level)}
    package, depth = Path(gsplice_gpu.__file__).parent, len(folder)
    for path in package.joinpath(*folder).rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for target in imports(path, parts):
            if target[:depth] == folder:
                assert level[target[depth]] <= level[parts[depth]], f"{path} imports {target}"


@pytest.mark.parametrize("module", PUBLIC)
def test_the_public_names_are_these_and_are_in_the_reference(module):
    """A name may be added here. None may be removed."""
    imported, reference = (
        import_module(f"gsplice_gpu{module}"),
        (ROOT / "docs/python.md").read_text("utf-8"),
    )
    assert imported.__all__ == PUBLIC[module].split()
    for name in imported.__all__:
        assert getattr(imported, name) is not None
        assert re.search(rf"`(\w+\.)?{name}\b", reference), name


def test_every_flag_is_in_the_reference():
    reference = (ROOT / "docs/commands.md").read_text("utf-8")
    for command in main.commands.values():
        for flag in (flag for option in command.params for flag in option.opts):
            assert re.search(rf"{flag}[` ]", reference), flag


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.fixture
def with_mice(data_folder, tmp_path, monkeypatch):
    for path in data_folder.glob("mouse_hs1940.*"):
        (tmp_path / path.name).symlink_to(path)
    monkeypatch.chdir(tmp_path)


def run_commands(page):
    lines = [
        line for block in blocks(page, "sh") for line in block.replace("\\\n", "").splitlines()
    ]
    commands = [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("gsplice ")
    ]
    return "".join(gsplice(shlex.join(command)) for command in commands)


def test_the_readmes_python_example():
    namespace = {}
    exec(blocks("README.md", "python")[0], namespace)
    assert set(namespace["model"].selected_groups_) == set(namespace["true_groups"])


def test_the_survival_example():
    namespace = {}
    exec(blocks("docs/families.md", "python")[0], namespace)
    assert namespace["model"].selected_groups_.tolist() == [2]


def test_the_readmes_plink_example(with_mice):
    printed = run_commands("README.md").split()
    assert " ".join(blocks("README.md", "text")[0].split()[:-1]) in " ".join(printed)


@pytest.mark.filterwarnings("ignore:Inflation")
@pytest.mark.slow
def test_the_tutorial(with_mice):
    assert "17:34192371-36210808" in run_commands("docs/tutorial.md")
    namespace = {}
    for block in blocks("docs/tutorial.md", "python"):
        exec(block, namespace)
    assert namespace["model"].selected_groups_.tolist() == table("cd8.groups.tsv")["group"].tolist()
    assert namespace["r2"].mean() > 0.4
    assert Path("genome.png").stat().st_size > 10_000
