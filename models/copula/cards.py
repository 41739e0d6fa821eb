"""The settings and card of `copula-field`."""

from typing import Literal

from pydantic import field_validator

from zoo.card import Card
from zoo.data.schema import ANY, Quantity, Schema
from zoo.settings import KernelName, Settings, setting

from .choices import read_choices


class CopulaSettings(Settings):
    physical_settings = ()

    structure: Literal["independent", "icm", "slfm"] = setting(
        "icm", help="independent; icm: correlated, with one length; slfm: a field each, and one shared."
    )
    marginal: str | None = setting(
        None,
        help='weibull, beta, lognormal, gamma or normal, for all or by name: "weibull, poisson: beta(-1, 0.5)". '
        "If unset, lognormal for a positive property and normal for any other.",
    )
    kernel: KernelName = setting("matern-3/2", help="squared-exponential, matern-5/2, matern-3/2 or exponential.")
    nugget: float | None = setting(
        None, ge=0, lt=1, help="Share of the variance that no two values share. If unset, inferred for each property."
    )
    fit: Literal["joint", "two-stage"] = setting("joint", help="joint, or the paper's two-stage: the marginals first.")
    most_points: int = setting(
        2500, ge=3, help="Data that cost more than so many scattered values on one specimen are refused as too slow."
    )

    @field_validator("marginal")
    @classmethod
    def _readable(cls, text: str | None) -> str | None:
        if text is not None:
            read_choices(text)
        return text


class CopulaSimulation(Settings):
    specimens: int = setting(6, ge=1, le=1000, help="Independent specimens.")
    properties: int = setting(4, ge=1, le=26, help="Properties, named A, B, C and so on.")
    points: int = setting(100, ge=3, le=5000, help="Points a specimen.")
    dimensions: Literal[1, 2] = setting(1, help="1: evenly spaced along 1 m. 2: scattered over 1 m by 1 m.")
    missing: float = setting(0.0, ge=0, le=0.9, help="Share of the values that are left out at random.")


_RESULTS = {
    "correlation[A,B]": ("", "between the normal scores of two properties at one point, the nugget aside"),
    "correlation_length": ("m", "of the shared field, or with [A] of a property's own"),
    "shared_share[A]": ("", "slfm: the shared field's share of a property's variance, the nugget aside"),
    "nugget[A]": ("", "share of the variance that no two values share"),
    "shape[A]": ("", "of a weibull or gamma distribution"),
    "scale[A]": ("", "of a weibull or gamma distribution, in the property's unit"),
    "median[A]": ("", "of a lognormal distribution"),
    "log_sd[A]": ("", "of a lognormal distribution: the sd of the logarithm"),
    "mean[A]": ("", "of a normal distribution"),
    "sd[A]": ("", "of a normal distribution"),
    "alpha[A]": ("", "of a beta distribution: its exponent at the lower bound, plus 1"),
    "beta[A]": ("", "of a beta distribution: its exponent at the upper bound, plus 1"),
    "lower[A]": ("", "bound of a beta distribution, if none was given"),
    "upper[A]": ("", "bound of a beta distribution, if none was given"),
}

COPULA = Card(
    name="copula-field",
    summary="Bounded, correlated random fields from several properties measured along specimens or over an area.",
    model="zoo_models.copula.model:Copula",
    schema=Schema((Quantity(ANY, None, ("x",), "Any property, at x or at x and y, on a specimen if it is named."),)),
    settings=CopulaSettings,
    simulation=CopulaSimulation,
    results=_RESULTS,
    paper="Rappel, Girolami and Beex, Intercorrelated random fields with bounds and the Bayesian identification of "
    "their parameters: Application to linear elastic struts and fibers",
    example="Synthetic: 6 specimens with 3 correlated Weibull properties at 30 points.",
    example_settings={"marginal": "weibull"},
)
