from pathlib import Path

from gsplice_gpu.families.fits import descent


def test_a_solve_that_stops_short_is_in_the_log(study, monkeypatch):
    study.write("p.tsv", study.ids.assign(y=(study.y > study.y.mean()).astype(int)))
    study.fit("--pheno p.tsv")
    assert "converged" not in study.output
    monkeypatch.setattr(descent, "_MAX_STEPS", 1)
    study.fit("--pheno p.tsv")
    (log,) = Path().glob("o*.log")
    assert "stopped before it converged" in log.read_text()
