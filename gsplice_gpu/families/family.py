"""What the search, the tests and the refit ask of a likelihood."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from scipy import special

from ..backend import Array
from ..columns.basis import Frame
from ..designs.crosses import Cross, Pair
from .baseline import Baseline

#: Every family that has been defined, by its name.
FAMILIES: dict[str, type[Family]] = {}
_EXPLAINED = 1e-14  # of the largest value: a smaller residual is rounding


class Residuals(NamedTuple):
    """Weighted residuals for score tests. Under noise, their products have the Hessian's variance.

    `transformed` tells whether they are inverse-normal transforms of ranks.
    """

    values: Array
    transformed: bool


class Ranks(Protocol):
    """The rank-based inverse-normal transform, which a robust null model lends to a family."""

    def adjusted(self, residual: np.ndarray) -> np.ndarray | None:
        """The transform of a quantitative residual; None if that can be tested as it is."""

    def of_probabilities(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The transform of random draws between each used sample's two probabilities."""


class Projection(NamedTuple):
    """A vector's least-squares fit on the base, what that leaves on the device, and its root mean
    square."""

    coef: np.ndarray
    left: Array
    spread: float

    @staticmethod
    def of(values: Array, frame: Frame) -> Projection:
        """`spread` is 0 where only rounding is left."""
        xp, weights, base = frame.backend.xp, frame.device_weights, frame.device_base
        coef, left = frame.backend.zeros(base.shape[0]), xp.astype(values, xp.float64)
        for _ in range(2):  # the second round removes what rounding left of a large mean
            step = base @ (weights * left)
            coef, left = coef + step, left - step @ base
        largest = xp.max(xp.where(weights > 0, xp.abs(xp.astype(values, xp.float64)), 0.0))
        largest = xp.where(largest > 0, largest, 1.0)
        share = xp.sqrt(weights @ (left / largest) ** 2)
        coef, largest, share = frame.backend.download_all(coef, largest, share)
        return Projection(coef, left, float(largest * share * (share > _EXPLAINED)))


class Family(ABC):
    """A trait y under its likelihood, as a function of the linear predictor η.

    *Deviance* means the weighted mean deviance, which is twice the loss. A family writes `mean`,
    `deviance` and `derivatives`. Every other method has a default that is right for independent
    samples with one linear predictor.

    The reported predictor is ``base_coef @ frame.base + unit * η``.

    Attributes
    ----------
    given : y as it came: on the host, unless it is a surrogate.
    n : the number of samples with a positive weight.
    probe, device_probe : (n,), the residual at η = 0, clear of the base. The first read of X is
        taken with it. A stacked family has a row for each output.
    length : that of η.
    explained : whether the base explains y to rounding.
    """

    #: The value of --family, and the model's name in prose.
    name: ClassVar[str]
    title: ClassVar[str]
    #: Makes its fits, from a working set and the family: see `fits`.
    fitter: ClassVar[Callable[..., Any]]
    #: The deviance is (y − η)², so fits need only the working set's Gram matrix.
    quadratic = False
    #: −2 log likelihood is a multiple of the deviance's logarithm.
    logarithmic = False
    #: There are several linear predictors, which η holds end to end.
    stacked = False
    #: False where the likelihood ignores a constant. Columns are then centred regardless.
    has_intercept = True
    #: It can be fitted as a mixed model.
    mixed = False
    #: The errors' variance on the scale of η, where the likelihood fixes it; and that scale's name.
    latent_variance: ClassVar[float | None] = None
    latent_scale = ""
    #: What the exponential of an effect is a ratio of, if anything.
    ratio = ""
    #: The probe's own variance is that of its scores, so the first read gives the inflation.
    probe_scores = False
    #: Noise often passes the likelihood ratio, so every way into a model needs the score test too.
    lenient_ratio = False
    #: Classes can be separated, and a noise group then earns more beside each fitted coefficient.
    separable = False
    #: For untransformed residuals the likelihood-ratio test is exact, and needs no second one.
    exact_ratio = False
    #: A Wald statistic this many times its penalty leaves no doubt about the other two tests.
    clear_wald = 1.5
    #: The deviance of a perfect fit.
    floor = 1e-7
    #: A search stops Newton's method after a step that promised less than this fall in deviance.
    tolerance = 1e-8

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls

    @abstractmethod
    def __init__(self, y: np.ndarray, frame: Frame) -> None:
        """Call this first, and `_start_from` later."""
        self.given, self.frame, self._xp = y, frame, frame.backend.xp
        self.n, self.unit = frame.n, 1.0

    def _start_from(self, residuals: Array) -> list[Projection]:
        """Take the probe from the unweighted residuals at η = 0: (n,), or (outputs, n)."""
        xp, rows = self._xp, self.frame.backend.receive(residuals)
        rows = xp.reshape(rows, (-1, rows.shape[-1]))
        parts = [Projection.of(rows[k, :], self.frame) for k in range(rows.shape[0])]
        self.device_probe = xp.reshape(xp.stack([part.left for part in parts]), residuals.shape)
        self.explained, self.outputs = not any(part.spread for part in parts), len(parts)
        self.length = self.outputs * rows.shape[1]
        self.base_coef = np.zeros(self.outputs * len(self.frame.base))
        self.ridge_scales = np.ones(self.outputs)  # each output's factor on the ridge penalty
        return parts

    @cached_property
    def probe(self) -> np.ndarray:
        return self.frame.backend.download(self.device_probe)

    # The likelihood

    @staticmethod
    @abstractmethod
    def mean(eta: np.ndarray) -> np.ndarray:
        """What is predicted from the reported linear predictor."""

    @abstractmethod
    def deviance(self, eta: Array, weights: Array | None = None) -> Array:
        """The deviance of each linear predictor in `eta`, (n,) or (R, n)."""

    @abstractmethod
    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        """The weighted residuals −½ ∂deviance/∂η, and the curvature in the form taken below."""

    def with_derivatives(self, eta: Array) -> tuple[Array, Array, Array]:
        """The deviance and its `derivatives`, for a family that finds them sooner together."""
        return self.deviance(eta), *self.derivatives(eta)

    def above_tangent(self, eta: Array) -> Callable[[Array], Array]:
        """For float32 steps (R, n) of a few units at most: half of what the deviance at η + step
        has above its tangent at η, or a close bound from above."""
        deviance, residual, _ = self.with_derivatives(eta)

        def excess(steps: Array) -> Array:
            steps = self._xp.astype(steps, self._xp.float64)
            return (self.deviance(eta + steps) - deviance) / 2 + steps @ residual

        return excess

    def diagonal(self, curvature: Array) -> Array:
        """Each sample's weighted curvature ½ ∂²deviance/∂η²; for several outputs, their mean."""
        return curvature

    def curved(self, curvature: Array, vectors: Array) -> Array:
        """Changes in η times the samples' own curvatures."""
        return vectors * self.diagonal(curvature)

    def mean_curvature(self, curvature: Array) -> np.ndarray:
        """(outputs, outputs), on the host."""
        total = self.frame.backend.download(self._xp.sum(self.diagonal(curvature)))
        return float(total) * np.eye(self.outputs)

    def gram(self, rows: Any, slots: Pair, curvature: Array) -> Cross:
        """The Hessian of some new slots with those that are known, and with themselves."""
        return next(rows.weighted_grams([slots], self.diagonal(curvature)))

    def _weights(self, weights: Array | None) -> Array:
        return self.frame.device_weights if weights is None else weights

    def apart(self, vectors: Array) -> Array:
        """Stacked vectors, as (…, outputs, n)."""
        return self._xp.reshape(vectors, (*vectors.shape[:-1], self.outputs, -1))

    @cached_property
    def deviance_at_zero(self) -> float:
        backend = self.frame.backend
        return float(backend.download(self.deviance(backend.zeros(self.length))))

    # Criteria and tests

    def neg2_log_likelihood(self, deviance: float) -> float:
        """Up to a constant. Penalties are on this scale."""
        return self.n * deviance

    def break_even(self, deviance: float, penalties: np.ndarray) -> np.ndarray:
        """The fall in deviance that lowers −2 log likelihood by each of `penalties`."""
        return penalties / self.n

    def noise_quantile(self, ranks: np.ndarray, dof: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The fall in −2 log likelihood that a noise group exceeds with probability `level`.

        `dof` is the number of residual degrees of freedom before the group enters.
        """
        return special.chdtri(ranks, level)

    def room(self, dof: int) -> int:
        """The largest rank that cannot fit noise perfectly, with `dof` degrees of freedom."""
        return dof - 1

    def dispersion(self, eta: Array) -> float:
        """The variance of scores, over what the Hessian implies. Unequal weights raise it."""
        return self.frame.dispersion

    def score_residuals(self, eta: Array, fitted: int, ranks: Ranks | None) -> Residuals | None:
        """At a fit with so many `fitted` columns. None where `derivatives` serve as they are."""
        if (dispersion := self.dispersion(eta)) < 1 + 1e-9:
            return None
        return Residuals(self.derivatives(eta)[0] / dispersion**0.5, False)

    @property
    def traits(self) -> Sequence[Family]:
        """Its linearly independent quantitative traits, each under least squares."""
        return ()

    def with_traits(self, values: Sequence[Array]) -> Self:
        """The same family, with other values for each of `traits`."""
        return self

    # Resampling and reporting

    @staticmethod
    def strata(y: np.ndarray) -> np.ndarray | None:
        """Numbers by which folds and half-samples are stratified."""
        return None

    @staticmethod
    def needed(strata: np.ndarray) -> np.ndarray:
        """Those of `strata` that no training set may lack."""
        return np.unique(strata)

    def unseparated(self, fixed: np.ndarray, null: np.ndarray) -> Self | None:
        """If `fixed` effects have run off from the `null` model's η, a trait that bounds them."""
        return None

    def reported(self, coef: np.ndarray) -> np.ndarray:
        """From a value per slot, a row of coefficients for each predictor that the user sees."""
        return coef[None, :]

    def baseline(self, eta: Array) -> Baseline | None:
        """The baseline hazard that goes with η, if the model has one."""
        return None


def require(family: str, has: Callable[[type[Family]], bool], what: str) -> None:
    """Refuse `what` for the family of that name, unless it `has` what that takes."""
    if not has(FAMILIES[family]):
        *most, last = (kind.title for kind in FAMILIES.values() if has(kind))
        raise ValueError(
            f"{what} is not supported for a {FAMILIES[family].title} model, only for "
            f"{', '.join(most)} and {last} models."
        )
