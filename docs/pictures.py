"""Make the manual's pictures: python docs/pictures.py PREFIX_OF_THE_MICE. It needs Chromium."""

import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from PIL import Image

from gsplice_gpu import GroupSplicingRegressor, io, plot

FOLDER, COLOURS = Path(__file__).with_name("images"), 48


def save_small(source, name):
    with Image.open(source) as image:
        small = image.convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE)
    small.save(FOLDER / name, optimize=True)


def manhattan(prefix, folder):
    mice = io.read_plink(prefix)
    cd8 = pd.to_numeric(mice.samples["PHENO1"], errors="coerce")
    X = mice[cd8.notna()]
    model = GroupSplicingRegressor()
    model.fit(X, cd8.dropna(), covariates=X.samples[["sex"]].astype(int))
    figure = plot.genome(model, X.variants).figure
    figure.set_size_inches(8, 3)
    figure.savefig(folder / "manhattan.png", dpi=110)
    save_small(folder / "manhattan.png", "manhattan.png")


def report(prefix, folder):
    flags = shlex.split("--covar-name sex --report --quiet --out cd8")
    command = [sys.executable, "-m", "gsplice_gpu", "fit", "--bfile", prefix, *flags]
    subprocess.run(command, cwd=folder, check=True)
    browser = ["chromium", "--headless", "--no-sandbox", "--hide-scrollbars"]
    page = ["--window-size=1000,560", "--screenshot=report.png", "cd8.report.html"]
    subprocess.run([*browser, *page], cwd=folder, check=True, capture_output=True)
    save_small(folder / "report.png", "report.png")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        for make in (manhattan, report):
            make(str(Path(sys.argv[1]).resolve()), Path(scratch))
