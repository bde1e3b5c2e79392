import compileall
import json
import os
from pathlib import Path

import pytest

import gsplice_gpu

from . import tables

FIGURES, ROWS = [], {}


def pytest_addoption(parser):
    group = parser.getgroup("For python -m bench")
    group.addoption("--tables", help="run only what feeds these, with commas between them")
    group.addoption("--phase", choices=["timed", "untimed"])
    group.addoption("--rows", type=Path, help="a JSON file for their rows")


@pytest.fixture(scope="session", autouse=True)
def bytecode():
    """As pip leaves it. Under PYTHONDONTWRITEBYTECODE, each timed command would compile it anew."""
    compileall.compile_dir(Path(gsplice_gpu.__file__).parent, quiet=1)


@pytest.fixture
def figures(request):
    """Record a result, to be printed when the run ends."""

    def record(**values):
        text = ", ".join(
            f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in values.items()
        )
        request.node.user_properties.append(("figures", f"{request.node.name}: {text}"))

    return record


@pytest.fixture
def row(request):
    """Give a row to one of the manual's tables. Rows are in order of `place`, and then of tests."""

    def record(table, *cells, place=0):
        if table in (found := dict(request.node.user_properties)).get("tables", ()):
            order = [place, found["number"], len(request.node.user_properties)]
            request.node.user_properties.append(("row", (table, order, list(map(str, cells)))))

    return record


@pytest.fixture
def real_data():
    if "GSPLICE_DATA" not in os.environ:
        pytest.skip("GSPLICE_DATA does not name the folder of real data")


def pytest_collection_modifyitems(config, items):
    """The mice are related and many simulations are correlated throughout, as intended."""
    wanted, kept = config.getoption("tables", None), []
    for number, item in enumerate(items):
        if item.path.parent == Path(__file__).parent:
            item.add_marker(pytest.mark.filterwarnings("ignore:Inflation"))
        names = [mark.args[0] for mark in item.iter_markers("table")]
        names += ["headline"] * bool(item.get_closest_marker("headline"))
        item.user_properties += [("tables", names), ("number", number)]
        phase = "timed" if set(names) & set(tables.TIMED) else "untimed"
        if not wanted or (set(names) & set(wanted.split(",")) and phase == config.option.phase):
            kept.append(item)
    items[:] = kept


def pytest_runtest_logreport(report):
    """By way of the report, which also comes back from xdist's workers."""
    if report.when == "teardown":
        FIGURES.extend(text for name, text in report.user_properties if name == "figures")
        _, rows = ROWS[report.nodeid] = dict(report.user_properties).get("tables"), {}
        for table, *found in (own for name, own in report.user_properties if name == "row"):
            rows.setdefault(table, []).append(found)


def pytest_terminal_summary(terminalreporter, config):
    if (path := config.getoption("rows", None)) and not hasattr(config, "workerinput"):
        path.write_text(json.dumps(list(ROWS.values())))
    if FIGURES:
        terminalreporter.section("figures")
        terminalreporter.write_line("\n".join(FIGURES))
