"""What the host and the compiled moves agree on. Importing this does not load the compiler."""

from __future__ import annotations

from typing import NamedTuple

#: Make the moves that help; or add, or drop, the best term again and again, even at a loss.
DESCEND, GROW, SHRINK = range(3)
#: The rows of a table of terms. `OWNER` is the place of the first term of the same group.
NUMBER, OWNER, FORM, ACTIVE, MAY_MOVE, MAY_SWAP = range(6)
MOVES_EACH = 4  # the most that a block makes, for each of its terms
#: The criterion has clearly turned after this many sizes with no new best, once it stands this
#: far above the best (three noise groups usually cost more); or after the longer wait regardless.
PATIENCE, CLEAR_RISE, LONG_PATIENCE = 3, 20.0, 10
#: A move must lower the deviance by this share of itself, beyond its penalty.
RELATIVE_THRESHOLD = 1e-7


class Rules(NamedTuple):
    """What all blocks share. Every field is a float.

    Attributes
    ----------
    goal : `DESCEND`, `GROW` or `SHRINK`.
    deviance, floor : at the start, and of a perfect fit.
    rate, logarithmic : −2 log likelihood is `rate` times the deviance, or times its logarithm.
    growth : the share by which penalties rise with each further slot.
    least : the share of a term's penalty by which its move must help.
    columns, more, fewer : the slots and the groups that may be added, and the groups dropped.
    climbs : whether to look beyond entries that do not pay.
    """

    goal: float
    deviance: float
    floor: float
    rate: float
    logarithmic: float
    growth: float
    least: float
    columns: float
    more: float
    fewer: float
    climbs: float
