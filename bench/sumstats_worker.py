"""Peers for summary statistics, in an environment with viprs and cojopy: NAME ARGUMENT..."""

import sys
import tempfile
import time
from pathlib import Path


def height():
    """The folder of the real statistics and their panel."""
    import magenpy

    print(Path(magenpy.__file__).with_name("data"))


def viprs(panel, statistics, out):
    import magenpy
    from viprs import VIPRS

    with tempfile.TemporaryDirectory() as folder:
        data = magenpy.GWADataLoader(
            bed_files=panel, sumstats_files=statistics, sumstats_format="plink2", temp_dir=folder
        )
        data.compute_ld("windowed", output_dir=f"{folder}/ld", kb_window_size=3000)
        VIPRS(data).fit().to_table().to_csv(out, sep="\t", index=False)


def cojo(statistics, calls):
    """For one chromosome. It prints the seconds, with those for the LD; and the selected IDs."""
    import numpy as np
    import pandas as pd
    from cojopy.cojopy import COJO

    table, started = pd.read_csv(statistics, sep="\t"), time.perf_counter()
    (model := COJO()).load_sumstats(sumstats=table, ld_matrix=np.corrcoef(np.load(calls).T))
    selected = model.conditional_selection()
    print(time.perf_counter() - started, *selected.get("SNP", ()))


globals()[sys.argv[1]](*sys.argv[2:])
