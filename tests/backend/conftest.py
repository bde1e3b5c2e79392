import pytest

from tests.support import simulated_cupy


@pytest.fixture
def cupy(monkeypatch):
    return simulated_cupy.install(monkeypatch)
