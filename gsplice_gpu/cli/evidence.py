"""The credible sets and the variants' tests that the flags ask for."""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np
import pandas as pd

from ..data.wording import Log
from ..families.family import FAMILIES
from ..fitting.engine import TooManyColumnsError
from ..fitting.evidence import Fitted
from ..inference.credible_sets import CredibleMember
from ..io.tables.text import examples

log = Log(__name__)

LEVEL = 0.95


def credible(fitted: Fitted, arguments: SimpleNamespace) -> list[CredibleMember] | None:
    if FAMILIES[fitted.result.family].stacked or not (arguments.credible_sets or arguments.report):
        return None
    try:
        members = fitted.credible_members(LEVEL)
    except (TooManyColumnsError, MemoryError) as error:
        if arguments.credible_sets:
            raise
        log.warning("The report has no credible sets. %s", error)
        return None
    count = len({(member.signal, member.signal_lead) for member in members})
    whole = fitted.result.settings.effects in ("all", "burden")
    kind = "group[s]" if whole else "variant[s] or group[s]"
    log.info(f"%d credible set[s] at %g%% hold[s|] %d {kind}.", count, 100 * LEVEL, len(members))
    return members


def log_displaced(table: pd.DataFrame) -> None:
    if len(absent := table["signal"][~table["signal_in_set"]].unique()):
        log.info(
            "%d selected group[ is|s are] absent from [its|their] own credible set[s], where "
            "another is likelier: %s.",
            *(len(absent), examples(absent)),
        )


def variant_tests(fitted: Fitted, cases: float | None) -> pd.DataFrame:
    """`cases` is their share, if there are controls."""
    from ..io.sumstats.writing import as_written, gwas_table

    X = fitted.genotypes
    assert X is not None
    table = as_written(gwas_table(X, fitted.variant_tests(np.arange(X.shape[1]))), cases)
    log.info(
        "%d variant[ is|s are] tested. %d [does|do] not vary beside the covariates.",
        *(len(table), X.shape[1] - len(table)),
    )
    return table
