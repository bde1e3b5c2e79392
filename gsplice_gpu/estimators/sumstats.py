"""An estimator's parameters, as a fit of summary statistics."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.frames import as_pandas
from ..designs.genotypes import Genotypes
from ..families.gaussian import Gaussian
from ..fitting.analysis import Analysis
from ..fitting.evidence import Fitted
from ..fitting.sumstats.run import fitted, refuse_options
from ..io.annotations.grouping import USUAL_WINDOW, windows
from ..io.sumstats.aligning import aligned
from ..io.sumstats.tidying import from_frame


def summary_fit(model: Any, statistics: Any, panel: Any) -> AbstractContextManager[Fitted]:
    """The usual windows are of the variants that both have."""
    analysis = Analysis.from_parameters(Gaussian, model.get_params(deep=False))
    refuse_options(analysis.settings)
    if not (
        isinstance(statistics := as_pandas(statistics), pd.DataFrame)
        and isinstance(panel, Genotypes)
    ):
        raise TypeError(
            "Give the statistics as a data frame, as from io.read_sumstats, and then the panel as "
            "genotypes, as from io.read_plink."
        )
    found = aligned(from_frame(statistics), panel)
    if analysis.groups is None:
        columns = np.flatnonzero(~np.isnan(found.z))
        index = windows(panel.variants.iloc[columns], count=USUAL_WINDOW, kb=None)
        analysis = replace(analysis, groups=replace(index, columns=columns[index.columns]))
    return fitted(analysis, found, panel)
