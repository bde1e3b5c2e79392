"""Print pip constraints that hold each of the product's dependencies at its lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = [project["optional-dependencies"][name] for name in ("plot", "dask", "formats")]
for requirement in (line for lines in (project["dependencies"], *extras) for line in lines):
    name, version = requirement.split(">=")
    print(f"{name.partition('[')[0]}=={version}")
