"""A file for each likelihood, the fits of a set of groups, and one Newton solver."""

# Messages list the families in this order.
# isort: off
from .family import FAMILIES, Family
from .gaussian import Gaussian
from .logistic import Logistic
from .poisson import Poisson
from .cox import Cox
from .multinomial import Multinomial
from .multitask import Multitask

__all__ = [
    "FAMILIES",
    "Cox",
    "Family",
    "Gaussian",
    "Logistic",
    "Multinomial",
    "Multitask",
    "Poisson",
]
