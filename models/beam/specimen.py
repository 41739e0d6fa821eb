"""The finite element beam of a specimen, and a random true one to simulate from."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from zoo.fem.elements.beam import Section
from zoo.fields.sampling import whole_field
from zoo.likelihoods.level import STEEL
from zoo.model import Field

from .cards import BeamSettings
from .fem.beam import Beam, vertices

# A Gaussian flexibility can reach zero. Where a modulus is needed it is kept above this share of its centre.
FLOOR = 0.05
# An inferred clamp stiffness has its prior median at this multiple of EI / L.
_USUAL_CLAMP = 100.0


def clamp_reference(settings: BeamSettings, modulus: float) -> float | None:
    """The clamp's stiffness (N m/rad) if given, its prior median if inferred, None if rigid."""
    if settings.clamp_stiffness == "infer":
        return _USUAL_CLAMP * modulus * settings.section.second_moment / settings.length
    return settings.clamp_stiffness


def section_of(settings: BeamSettings, modulus: float) -> Section:
    (area, moment, shear_factor, _), density = settings.section, settings.mass_density
    shear = shear_factor * modulus / (2 * (1 + settings.poisson)) * area
    return Section(modulus * moment, shear, density * area, density * moment)


def build_beam(
    settings: BeamSettings,
    modulus: float,
    elements: int,
    *,
    masses: Sequence[tuple[float, float]] = (),
    forces: Sequence[tuple[float, float]] = (),
) -> Beam:
    """The specimen, with flexibility 1 meaning `modulus`."""
    section = section_of(settings, modulus)
    mesh = vertices(settings.length, elements, [x for x, _ in (*masses, *forces)])
    return Beam(mesh, section, settings.ends, masses=masses, clamp=clamp_reference(settings, modulus))


def report_points(settings: BeamSettings) -> np.ndarray:
    return np.linspace(0, settings.length, 101)


def sensor_points(settings: BeamSettings, count: int) -> np.ndarray:
    """Evenly spaced points, none of them on a support."""
    first, last = (int(end != "free") for end in settings.ends)
    return np.linspace(0, settings.length, count + first + last)[first : count + first]


def true_modulus(settings: BeamSettings) -> float:
    return settings.modulus or STEEL


def draw_truth(
    settings: BeamSettings, beam: Beam, rng: np.random.Generator
) -> tuple[Tensor, dict[str, float], dict[str, Field]]:
    """A true flexibility at the beam's material points, with the parameters and fields that go with it.

    As in the paper, its level is the prior's centre and it is not truncated: it comes from a Cholesky factor
    of the covariance. That is on a grid of its own, so one seed gives one field on every mesh.
    """
    modulus = true_modulus(settings)
    given = settings.correlation_length
    length = given if isinstance(given, float) else settings.length / 5
    grid = np.linspace(0, settings.length, 801)
    change = settings.variation * whole_field(settings.kernel, length, grid, rng)
    on_grid = np.exp(-change) if settings.prior == "log-normal" else np.maximum(1 + change, FLOOR)

    flexibility = np.ones(beam.structure.points)
    flexibility[: len(beam.positions)] = np.interp(beam.positions, grid, on_grid)
    x = report_points(settings)
    field = torch.from_numpy(modulus / np.interp(x, grid, on_grid))[None]
    parameters = {"mean_modulus": float(np.trapezoid(modulus / on_grid, grid) / settings.length)}
    if given == "infer":
        parameters["correlation_length"] = length
    if settings.clamp_stiffness == "infer":
        parameters["clamp_stiffness"] = clamp_reference(settings, modulus) or 0.0
    fields = {"modulus": Field(x, field)}
    if settings.prior == "gaussian-flexibility":
        fields["flexibility"] = Field(x, 1 / field)
    return torch.from_numpy(flexibility), parameters, fields
