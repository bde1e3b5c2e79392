"""What can be asked of a fit while X is still in place."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..designs.genotypes import Genotypes
from ..inference.credible_sets import CredibleMember
from ..inference.leads import LeadTests
from ..inference.links import links
from .result import Result

_OF_A_LEAD = {
    "chrom": "lead_chrom",
    "pos": "lead_pos",
    "allele1": "lead_allele",
    "allele2": "lead_other_allele",
}


class Fitted(NamedTuple):
    """A result; the way to its credible sets at a level; and if X is `genotypes`, to the tests of
    some columns."""

    result: Result
    credible_members: Callable[[float], list[CredibleMember]]
    variant_tests: Callable[[np.ndarray], LeadTests]
    genotypes: Genotypes | None

    def credible_table(
        self, members: list[CredibleMember], names: Callable[[np.ndarray], list[Any]]
    ) -> pd.DataFrame:
        """A row for each member of a credible set. `names` gives those of some columns."""
        signals, groups, leads, of_signals = (
            np.array([m[at] for m in members], int) for at in (0, 1, 3, 4)
        )
        labels = self.result.index.labels
        table: dict[str, Any] = {"signal": labels[signals], "group": labels[groups]}
        table["probability"] = np.array([member.probability for member in members], float)
        table["lead"] = names(leads)
        if self.result.settings.effects != "all":
            table["signal_lead"] = names(of_signals)
        if self.genotypes is not None:
            own = self.genotypes.variants.iloc[leads].reindex(columns=list(_OF_A_LEAD))
            table |= {name: own[source].to_numpy() for source, name in _OF_A_LEAD.items()}
            squares, frequencies = links(self.genotypes, leads, of_signals)
            table |= {"lead_frequency": frequencies, "r2": squares}
        held = {(m.signal, m.signal_lead) for m in members if m.group == m.signal}
        table["signal_in_set"] = np.array(
            [(m.signal, m.signal_lead) in held for m in members], bool
        )
        return pd.DataFrame(table)
