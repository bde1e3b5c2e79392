import compileall
import os
from pathlib import Path

import pytest

import gsplice_gpu

FIGURES = []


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
def real_data():
    if "GSPLICE_DATA" not in os.environ:
        pytest.skip("GSPLICE_DATA does not name the folder of real data")


def pytest_collection_modifyitems(items):
    """The mice are related and many simulations are correlated throughout, as intended."""
    for item in items:
        if item.path.parent == Path(__file__).parent:
            item.add_marker(pytest.mark.filterwarnings("ignore:Inflation"))


def pytest_runtest_logreport(report):
    if report.when == "call":  # by way of the report, which also comes back from xdist's workers
        FIGURES.extend(text for name, text in report.user_properties if name == "figures")


def pytest_terminal_summary(terminalreporter):
    if FIGURES:
        terminalreporter.section("figures")
        terminalreporter.write_line("\n".join(FIGURES))
