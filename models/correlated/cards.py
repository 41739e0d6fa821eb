"""The settings and card of `correlated-fields`."""

import math
from typing import Annotated, Literal

from pydantic import Field

from zoo.card import Card
from zoo.data.schema import ANY, Quantity, Schema
from zoo.settings import KernelName, Positive, Settings, setting

Correlation = Annotated[float, Field(ge=-1, le=1)]


class CorrelatedSettings(Settings):
    physical_settings = ()

    correlation: Correlation | Literal["infer"] | tuple[Correlation, ...] = setting(
        "infer", help='Between the fields: one number, a list for the pairs AB, AC, BC and so on, or "infer".'
    )
    length: float | None = setting(None, unit="m", gt=0, help="x runs from 0 to here. If unset, to the largest x.")
    kernel: KernelName = setting(
        "squared-exponential", help="squared-exponential, matern-5/2, matern-3/2 or exponential."
    )
    correlation_length: Positive | tuple[Positive, ...] | None = setting(
        None, unit="m", help="One for all fields, or a list in alphabetical order. If unset, a fifth of the length."
    )
    mean: float | tuple[float, ...] | None = setting(
        None, help="What the fields vary about: one value, or a list in alphabetical order. If unset, inferred."
    )
    sd: Positive | tuple[Positive, ...] | None = setting(
        None, help="How widely they vary: one value, or a list in alphabetical order. If unset, inferred."
    )
    expansion: Literal["joint", "block", "complex"] = setting(
        "joint", help="The unknowns: joint Karhunen-Loève terms, or one a node, by the block or complex sampler."
    )
    nodes: int = setting(50, ge=3, le=1000, help="Evenly spaced nodes of each field.")


class CorrelatedSimulation(Settings):
    fields: int = setting(2, ge=1, le=26, help="Fields, named A, B, C and so on.")
    sensors: int | None = setting(None, ge=1, help="Nodes, chosen at random, where all are measured. If unset, all.")
    noise: float = setting(0.1, gt=0, help="The noise's sd over the prior's.")


CORRELATED = Card(
    name="correlated-fields",
    summary="Several cross-correlated fields along one specimen, from noisy values, with a given or inferred "
    "correlation.",
    model="zoo_models.correlated.model:CorrelatedFields",
    schema=Schema((Quantity(ANY, None, ("x",), "A field of any name, measured at x."),)),
    settings=CorrelatedSettings,
    simulation=CorrelatedSimulation,
    results={
        "correlation[A,B]": ("", "if inferred: between two fields at one point"),
        "average[A]": ("", "a field, averaged over the length"),
        "sd[A]": ("", "if inferred: how widely a field varies about its mean"),
        "noise[A]": ("", "if inferred: the sd of a field's measurements"),
        "xi": ("", "the expansion's coefficients, in prior standard deviations"),
    },
    details=("xi",),
    paper="Hoppe 2025, Identification of Spatially Varying Elastic Material Properties with Modal Data, sections "
    "2.1.2 and 2.4.3 and Appendix I",
    example="Synthetic: the thesis's two fields with a correlation of 0.9, at 50 points with noise of 0.1.",
    # The thesis writes its kernel as exp(−r² / 2 L²), with L = 1 m.
    example_settings={"correlation": 0.9, "length": 1.0, "correlation_length": math.sqrt(2), "mean": 0.0, "sd": 1.0},
    structure=("linear-gaussian",),
)
