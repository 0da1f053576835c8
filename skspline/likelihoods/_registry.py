"""The likelihoods that exist, by the name of their loss."""

from skspline.likelihoods._base import Likelihood
from skspline.likelihoods._binomial import Binomial
from skspline.likelihoods._counts import Gamma, NegativeBinomial, Poisson, Tweedie
from skspline.likelihoods._normal import Normal
from skspline.likelihoods._robust import Cauchy, Huber

LIKELIHOODS: dict[str, type[Likelihood]] = {
    cls.loss: cls
    for cls in (Normal, Huber, Cauchy, Poisson, NegativeBinomial, Gamma, Tweedie, Binomial)
}
