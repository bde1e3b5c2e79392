"""The polygenic effect's share of the variance, on the scale that suits the trait."""

from __future__ import annotations

import numpy as np
from scipy import special

from ...null.kinship.covariance import Covariance, Kinship, MixedFit
from ...null.kinship.spans import Span
from .samples import Samples


def heritability(
    samples: Samples, kinship: Kinship, fit: MixedFit, span: Span, prevalence: float | None
) -> tuple[float, float]:
    """With its standard error, for a `fit` of the fixed effects `span`.

    Given a disease's `prevalence`, it is the liability's. That comes from a linear model of the
    cases and controls, by Lee, Wray, Goddard and Visscher's formula.
    """
    factor, errors = 1.0, samples.problem.family.latent_variance
    if prevalence is not None:
        cases, errors = float(samples.frame.weights @ samples.problem.y), None
        density = np.exp(-(special.ndtri(prevalence) ** 2) / 2) / np.sqrt(2 * np.pi)
        factor = (prevalence * (1 - prevalence) / density) ** 2 / (cases * (1 - cases))
        covariance = Covariance(kinship, span, samples.weights, factor)
        fit = covariance.fit(samples.problem.y, samples.draws)
    errors = errors or samples.frame.n / fit.precisions.sum()
    total = fit.ratio + errors
    return float(factor * fit.ratio / total), float(factor * fit.error * errors / total**2)
