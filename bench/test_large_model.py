"""`gsplice predict` with the model file of a polygenic effect over a million variants."""

import json
import sys

import numpy as np
import pandas as pd
import pytest

from .measure import process

N, P = 400, 1_000_000


@pytest.mark.parametrize(("version", "layout"), [(5, "list"), (4, "records")])
def test_a_million_variants(version, layout, tmp_path, figures):
    """A sixth are A/T or C/G, the file has a third with their alleles swapped, and 1% of calls are
    missing."""
    rng = np.random.default_rng(0)
    frequencies, weights = rng.uniform(0.02, 0.4, P), rng.normal(0, 1e-3, P)
    pairs = np.array([[a, b] for a in "ACGT" for b in "ACGT" if a != b])
    alleles = pairs[
        rng.choice(12, P, p=[0.5 / 12 if a + b in "AT TA CG GC" else 1.25 / 12 for a, b in pairs])
    ]
    swapped, expected = rng.random(P) < 1 / 3, np.zeros(N)
    with open(tmp_path / "s.bed", "wb") as bed:
        bed.write(b"\x6c\x1b\x01")
        for own in np.split(np.arange(P), 100):
            calls = rng.binomial(2, frequencies[own, None], (len(own), N))
            gaps = rng.random(calls.shape) < 0.01
            expected += weights[own] @ np.where(gaps, 2 * frequencies[own, None], calls)
            codes = np.array([3, 2, 0], np.uint8)[np.where(swapped[own, None], 2 - calls, calls)]
            codes[gaps] = 1
            bed.write(sum(codes[:, k::4] << 2 * k for k in range(4)).tobytes())
    places = np.arange(P)
    variants = pd.DataFrame({"chrom": (1 + places * 22 // P).astype(str), "id": places.astype(str)})
    variants = variants.assign(id="rs" + variants["id"], pos=100 * places + 1)
    written = np.where(swapped[:, None], alleles[:, ::-1], alleles)
    variants.assign(cm=0, a=written[:, 0], b=written[:, 1]).to_csv(
        tmp_path / "s.bim",
        sep="\t",
        columns=["chrom", "id", "cm", "pos", "a", "b"],
        header=False,
        index=False,
    )
    (tmp_path / "s.fam").write_text("".join(f"0 s{i} 0 0 0 -9\n" for i in range(N)))
    features = variants.assign(allele1=alleles[:, 0], allele2=alleles[:, 1], repeated_id=False)
    features = features.assign(
        occurrence=0, mean=2 * frequencies, weights=weights[:, None].tolist()
    )
    features = features.assign(selected=places % 10_000 == 0, background=features["weights"])
    if layout == "list":
        features = features.assign(weights=weights, background=weights)
    document = dict.fromkeys(["classes", "responses", "event", "offset", "baseline", "sex"])
    document |= {
        "format": "gsplice-model",
        "version": version,
        "input": "genotypes",
        "intercept": 0,
    }
    document |= {"family": "gaussian", "heritability": 0.5, "background": True, "parameters": {}}
    document |= {
        "covariates": [],
        "groups": [],
        "path": [],
        "features": features.to_dict(layout),
    }
    (tmp_path / "m.json").write_text(json.dumps(document))
    del document, features
    command = f"predict --model {tmp_path}/m.json --bfile {tmp_path}/s --out {tmp_path}/o"
    runs = [process([sys.executable, "-m", "gsplice_gpu", *command.split()]) for _ in range(3)]
    seconds, peak = np.min(runs, axis=0)
    figures(model_mb=(tmp_path / "m.json").stat().st_size / 1e6, seconds=seconds, gb=peak / 1e9)
    predicted = pd.read_csv(tmp_path / "o.pred.tsv", sep="\t")["prediction"]
    assert np.corrcoef(predicted, expected)[0, 1] > 0.9999
    assert seconds <= 10
    assert peak <= 1e9
