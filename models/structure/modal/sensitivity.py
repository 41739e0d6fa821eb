"""How far each physical setting moves the first result, from the energies of the fitted modes. It takes no solve."""

import numpy as np
import torch
from torch import Tensor

from zoo.fem.body import Body
from zoo.fem.materials import VOIGT
from zoo.model import Draws

from ..geometry import spring_groups
from ..meshed import MeshedStructure
from ..variation import RandomField
from .cards import ModalSettings
from .forward import COMMON_SD, Forward
from .likelihood import Likelihood

_AXES = {"length": [0], "width": [1], "height": [2], "diameter": [1, 2]}
_STEP = 1e-4


def _energy_slopes(body: Body, factor: np.ndarray, shapes: Tensor) -> tuple[Tensor, Tensor]:
    """U = ∫ σ·ε dV (modes,), and its slopes over the log of each dimension, with the nodes' motion held.

    For a solid those are along x, y and z (3, modes): U − 2 ∫ σ_ia ∂u_i/∂x_a dV. For a shell it is the thickness
    (1, modes): U and twice the energy of bending.
    """
    tensors = body.constitutive(torch.from_numpy(body.elasticity))
    energy, extra = shapes.new_zeros(shapes.shape[1]), shapes.new_zeros(3 if body.theory == "solid" else 1, 1)
    voigt = shapes.new_zeros(6, 3, 3)
    for row, (i, j) in enumerate(VOIGT):
        voigt[row, i, j] = voigt[row, j, i] = 1
    for one in body.slices:
        elements, own = one.elements, shapes[one.elements.dofs]
        weights = elements.volumes() * torch.from_numpy(factor[one.points]).view(len(own), -1)
        local = tensors[body.material[one.numbers], None] * weights[..., None, None]
        if body.theory == "solid":
            slopes = torch.einsum("eqan,enim->eqiam", elements.gradients(elements.rule[0]), own.unflatten(1, (-1, 3)))
            stress = voigt.flatten(1).T @ local @ voigt.flatten(1) @ slopes.flatten(2, 3)
            along = (stress.view_as(slopes) * slopes).sum((0, 1, 2))
            energy, extra = energy + along.sum(0), extra - 2 * along
        else:
            layers = (elements.strain_matrices() @ own[:, None]).unflatten(2, (-1, 6))
            whole, bending = (
                (strain * (local[:, :, None] @ strain)).mean(2).sum((0, 1, 2))
                for strain in (layers, layers - layers.mean(2, keepdim=True))
            )
            energy, extra = energy + whole, extra + 2 * bending
    return energy, energy + extra


def _attached_share(body: Body, shapes: np.ndarray) -> np.ndarray:
    """The point masses' share (modes,) of the kinetic energy."""
    points, found = body.masses.points, np.zeros(shapes.shape[1])
    for axis in np.eye(3) if len(points) else ():
        motion = body.probes(points, np.tile(axis, (len(points), 1)), body.size)[0] @ shapes
        found += body.masses.amounts[:, 0] @ motion**2
    return np.asarray(found / (shapes * (body.mass @ shapes)).sum(0))


def _frequency_slopes(
    forward: Forward, structure: MeshedStructure, theta: Tensor, settings: ModalSettings
) -> dict[str, np.ndarray]:
    """d log f / d log setting (modes,), from Rayleigh's quotient, in which the change of a shape does not count."""
    shapes = forward.plain.expanded(forward.plain(structure.coefficients(theta))[1])
    own = 1 - _attached_share(structure.body, shapes)
    slopes = {"density": -own, "mass": -own, "point_masses": own - 1}
    if settings.shape or settings.thickness or settings.springs:
        body, factor = structure.body_at(theta), np.ones(len(structure.body.quadrature[1]))
        if isinstance(structure.variation, RandomField):
            factor = structure.variation.exact(structure.split(theta)["xi"])
        energy, changes = (one.numpy() for one in _energy_slopes(body, factor, torch.from_numpy(shapes)))
        sprung = sum((shapes * (one @ shapes)).sum(0) for one in body.spring_matrices)
        changes = changes / (energy + sprung) - own * (settings.mass is None)
        if settings.shape:
            slopes |= {name: changes[axes].sum(0) for name, axes in _AXES.items()}
        slopes["thickness"] = changes[0]
        if not any(inferred for *_, inferred in spring_groups(settings)):
            slopes["springs"] = sprung / (energy + sprung)
    return {name: one / 2 for name, one in slopes.items()}


def sensitivities(likelihood: Likelihood, draws: Draws, settings: ModalSettings) -> dict[str, float]:
    """d log r / d log setting for the first result r: the change of the fit to the frequencies, linearised at the
    draws' median. What the mode shapes say of that change is left out."""
    forward, is_frequency = likelihood.forward, ~likelihood.measured.is_shape
    if not isinstance(structure := forward.structure, MeshedStructure) or not is_frequency.any():
        return {}
    middle = {name: one.median(0, keepdim=True).values for name, one in draws.items()}
    theta, found = structure.joined(middle), likelihood.expected(middle)
    mean, sigma, outlier = (one[0, is_frequency] for one in (found.mean, found.sigma, found.outlier))
    mode = (mean[:, None] - found.frequencies).abs().argmin(1).cpu().numpy()
    weights = (mean / sigma * ~outlier).nan_to_num().cpu().numpy()

    steps = torch.cat([theta, theta + _STEP * torch.eye(structure.size, dtype=theta.dtype, device=theta.device)])
    logs = forward(steps, None, None).logs.cpu().numpy()
    result = next(iter(structure.parameters(steps).values())).cpu().numpy()
    mesh_error = COMMON_SD * forward.changes.cpu().numpy()
    jacobian = np.vstack([(logs[1:] - logs[0]) / _STEP, mesh_error])[:, mode] * weights
    gain = np.linalg.solve(jacobian @ jacobian.T + np.eye(len(jacobian)), jacobian * weights)
    per_frequency = (result[1:] / result[0] - 1) / _STEP @ gain[:-1]
    slopes = _frequency_slopes(forward, structure, theta[0], settings)
    return {name: round(float(-per_frequency @ one[mode]), 2) for name, one in slopes.items()}
