"""Line summary statistics up with a panel's columns, by the rules that `predict` matches by."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...data.wording import Log
from ...designs.genotypes import Genotypes, variant_names
from ...linkage.statistics import Statistics
from ..matching import match
from ..tables.text import examples
from .headings import naming

log = Log(__name__)

_OTHER_FREQUENCY = 0.2  # a difference, as in COJO
#: Of the variants: the least that must be found, and the most whose frequencies may differ.
_LEAST_FOUND, _MOST_DIFFERENT = 0.2, 0.1


def aligned(table: pd.DataFrame, panel: Genotypes) -> Statistics:
    """`table` is from `tidied`."""
    names = {"effect_allele": "allele1", "other_allele": "allele2"}
    ours = table.rename(columns=names).assign(occurrence=0, mean=2 * table["frequency"])
    ours["repeated_id"] = ours["id"].duplicated(keep=False)
    columns, swapped, found = match(ours, panel)
    _require_enough(ours, columns >= 0, panel)
    different = (np.abs(found["frequency"] - table["frequency"]) > _OTHER_FREQUENCY).to_numpy()
    if different.sum() > max(_MOST_DIFFERENT * np.sum(columns >= 0), 10):
        raise ValueError(
            f"{different.sum() / np.sum(columns >= 0):.0%} of the frequencies differ from the "
            f"panel's by over {_OTHER_FREQUENCY}. Give a panel of the study's ancestry, and check "
            f"the columns, with {naming('effect_allele', 'frequency')}. The heading none stands "
            "for no column."
        )
    kept = np.ones(len(table), bool)

    def leave_out(mask: np.ndarray, why: str) -> None:
        if count := np.count_nonzero(kept & mask):
            log.info(f"%d variant[ is|s are] left out: {why}.", count)
        kept[mask] = False

    status = found["status"].to_numpy()
    leave_out(status == "absent", "not in the panel")
    leave_out(columns < 0, "the panel has other alleles")
    leave_out(status == "hardly called", "called in under half of the panel")
    leave_out((found["note"] == "in doubt").to_numpy(), "the strand is in doubt")
    leave_out(different, f"the frequency differs from the panel's by over {_OTHER_FREQUENCY}")
    z = np.where(swapped, -1, 1) * table["z"].to_numpy()
    rows = pd.DataFrame({"column": columns, "z": z})[kept]
    repeats = rows[rows["column"].duplicated(keep=False)]
    leave_out(table.index.isin(repeats.index[repeats.duplicated()]), "the same as an earlier row")
    rivals = repeats.drop_duplicates()
    leave_out(
        table.index.isin(rivals.index[rivals["column"].duplicated(keep=False)]),
        "listed with different results",
    )
    log.info(
        "%d variant[s] matched, %d with [its|their] alleles swapped, %d on the other strand and "
        "%d by position.",
        *(kept.sum(), (swapped & kept).sum(), found["complemented"][kept].sum()),
        (found["matched_by"][kept] == "position").sum(),
    )
    values = np.full((4, panel.shape[1]), np.nan)
    frequencies = np.abs(swapped - table["frequency"].to_numpy())
    values[:, columns[kept]] = np.stack([z, table["n"], table["se"], frequencies])[:, kept]
    z, n, errors, frequencies = values
    return Statistics(z, n, errors, frequencies, bool(table.attrs.get("cases")))


def _require_enough(ours: pd.DataFrame, found: np.ndarray, panel: Genotypes) -> None:
    """Either side may have far more variants than the other. On another build, few meet at all."""
    if found.sum() < _LEAST_FOUND * min(len(ours), panel.shape[1]):
        theirs, lacking = panel.variants[:3], ours[~found][:3]
        each = [
            examples(
                f"{name} at {row.chrom}:{row.pos} {row.allele1}/{row.allele2}"
                for name, row in zip(variant_names(own), own.itertuples(), strict=True)
            )
            for own in (lacking, theirs)
        ]
        raise ValueError(
            f"Only {found.sum():,} of the {len(ours):,} variants are in the panel. "
            f"The statistics have {each[0]}, and it has {each[1]}. Check the IDs and the genome "
            "build."
        )
