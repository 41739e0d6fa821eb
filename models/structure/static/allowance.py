"""What the fit leaves out, added to its intervals.

The fit allows only for errors that are short beside the measured area, and a field has only its terms. A richer model
of each kind is linearised about the best fit, where its posterior has a closed form. Under that posterior the fit's
result m has the mean square error (m′ − m)² + var′, and what that exceeds the fit's own variance by is added to it.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.linalg import block_diag, eigh
from scipy.special import softmax
from torch import Tensor

from zoo.fem.parts import BodyStiffness
from zoo.fields.expansion import KarhunenLoeve
from zoo.fields.kernels import kernel
from zoo.likelihoods.correlated import Nodes
from zoo.model import Field

from ..meshed import MeshedStructure
from ..variation import RandomField
from .cards import StaticSettings
from .likelihood import Likelihood, Term

# The sd of a field's fine detail over the field's own, and the prior odds of each.
_DETAILS, _ODDS = np.array([0, *2.0 ** np.arange(-4, 1.1, 0.5)]), np.array([4, *2.0 ** -np.arange(0, 5.1, 0.5)])
_DETAIL_TERMS, _AT_ONCE = 160, 40
_CPU = torch.device("cpu")


@dataclass(frozen=True, eq=False)
class Allowance:
    """root: (any, size), a root of the covariance that is added to θ's.

    at_points: the sd that is added to the logarithm of a field, at the points of the view.
    detail: the sd of that logarithm's fine detail.
    """

    root: np.ndarray
    at_points: np.ndarray | None = None
    detail: float = 0.0

    @classmethod
    def of(cls, likelihood: Likelihood, unknowns: np.ndarray, settings: StaticSettings) -> "Allowance":
        structure = likelihood.forward.meshes.structure
        root = _long_errors(likelihood, unknowns)
        if not isinstance(structure.variation, RandomField):
            return cls(root)
        assert isinstance(settings.variation, float)
        sd, detail = _fine_detail(likelihood, unknowns, structure.variation, settings.variation)
        level = np.eye(1, structure.size) * sd[-1] / structure.level_sd
        return cls(np.vstack([root, level]), np.sqrt((sd[:-1] ** 2 - sd[-1] ** 2).clip(0)), detail)

    def theta(self, theta: Tensor) -> Tensor:
        """Widens draws (draws, size). A single one is a best fit, and stays."""
        scores = np.random.default_rng(2).standard_normal((len(theta), len(self.root))) * (len(theta) > 1)
        return theta + theta.new_tensor(scores @ self.root)

    def field(self, field: Field) -> Field:
        """Its band is right at each point, but a draw is no picture of the detail."""
        values = field.values
        if self.at_points is not None and len(values) > 1:
            scores = np.random.default_rng(3).standard_normal((len(values), 1))
            values = values * values.new_tensor(scores * self.at_points).exp()
        return replace(field, values=values)


def _moments(term: Term, nodes: Nodes, precision: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the unknowns over these nodes. The `precision` and `pull` are those of all else."""
    shares, grams = term.averaged.noise.linear_fits(nodes, term.linear)
    covariances = np.linalg.inv(precision + grams[:, 1:, 1:])
    means = (covariances @ (pull + grams[:, 1:, 0])[..., None])[..., 0]
    gaps = means - shares @ means
    return shares @ means, np.tensordot(shares, covariances, 1) + gaps.T * shares @ gaps


def _long_errors(likelihood: Likelihood, unknowns: np.ndarray) -> np.ndarray:
    """Errors that reach across the measured area. In the fit itself they would take over the bulk of the deformation,
    and leave the stiffness to a small feature such as the rim of a hole, where a model is least right."""
    coordinates, slopes = likelihood.forward.linearised(unknowns)
    equations = {term: term.normal_equations(coordinates, slopes) for term in likelihood.terms}
    roots = [np.zeros((0, len(unknowns)))]
    for term in likelihood.terms:
        if term.survey.long is not None:
            precision, pull = np.eye(len(unknowns)), np.zeros(len(unknowns))
            for other in likelihood.terms:
                if other is not term:
                    own, gradient = equations[other]
                    precision, pull = precision + own, pull + gradient + own @ unknowns
            mean, covariance = _moments(term, term.nodes, precision, pull)
            centre, spread = _moments(term, term.survey.long, precision, pull)
            ratios, axes = eigh(np.outer(centre - mean, centre - mean) + spread, covariance)
            roots.append((covariance @ axes * np.sqrt(term.survey.long_share * (ratios - 1).clip(0))).T)
    return np.vstack(roots)[:, :-1]


def _responses(likelihood: Likelihood, theta: Tensor, patterns: Tensor) -> list[list[np.ndarray]]:
    """For each term and record, the slopes (patches, patterns) by the amounts of `patterns` (patterns, quadrature
    points) in the logarithm of the stiffness: du = −K⁻¹ dK u."""
    meshes = likelihood.forward.meshes
    structure, found = meshes.structure, [[list[np.ndarray]() for _ in term.cases] for term in likelihood.terms]
    body, solved = structure.body_at(theta), structure.solved(theta)
    factor = torch.from_numpy(structure.variation.exact(structure.split(theta)["xi"]))
    tensors, displacements = body.constitutive(torch.from_numpy(body.elasticity))[None], solved.solve(meshes.forces)
    for some in patterns.split(_AT_ONCE):
        parts = BodyStiffness(structure.body, tensors, (some * factor).T.contiguous())
        for case in {case for term in likelihood.terms for case in term.cases}:
            forces = parts.apply(np.eye(len(some), parts.parts), displacements[:, [case]].repeat(len(some), 1))
            changes = -meshes.interpolation @ solved.solve(forces)
            for term, slopes in zip(likelihood.terms, found, strict=True):
                if case in term.cases:
                    slopes[at := term.cases.index(case)].append(term.averaged.records[at].matrix @ changes)
    return [[np.hstack(parts) for parts in slopes] for slopes in found]


def _log_slopes(structure: MeshedStructure, field: RandomField, theta: Tensor) -> np.ndarray:
    """Of the modulus (points + 1, size + 1) at the view's points and, last, of its mean, by the unknowns."""
    tried = theta + 1e-5 * torch.eye(len(theta) + 1, len(theta), dtype=theta.dtype, device=theta.device)
    factor = torch.cat([field.at(xi[None], structure.view.points) for xi in structure.split(tried)["xi"]])
    mean = next(iter(structure.parameters(tried).values()))
    logs = torch.cat([structure.modulus_field(tried, factor).values, mean[:, None]], 1).log().cpu().numpy()
    return np.asarray((logs - logs[-1]).T / 1e-5)


def _fine_detail(
    likelihood: Likelihood, unknowns: np.ndarray, field: RandomField, variation: float
) -> tuple[np.ndarray, float]:
    """A further field with an exponential kernel, whose spectrum is that of sharp edges. Its sd is inferred.

    Returns the sd (points + 1,) to add to the logarithm of the modulus and of its mean, and the field's own.
    """
    structure, size = likelihood.forward.meshes.structure, len(unknowns)
    theta, nodes, weights = structure.centre.new_tensor(unknowns[:-1]), field.expansion.nodes, field.expansion.weights
    terms = min(max(_DETAIL_TERMS, 2 * field.expansion.terms), 4 * field.expansion.terms)
    detail = KarhunenLoeve(kernel("exponential", field.length / 2, _CPU), nodes, weights, terms=terms)
    responses = _responses(likelihood, theta, detail.basis(structure.body.quadrature[0]))
    coordinates, gram = likelihood.forward.at(unknowns[None])[0], np.zeros((1 + size + detail.terms,) * 2)
    for term, slopes in zip(likelihood.terms, responses, strict=True):
        columns = [np.hstack(pair) for pair in zip(term.linear, slopes, strict=True)]
        gram += np.tensordot(term.weights(coordinates), term.averaged.noise.products(term.nodes, columns)[0].sum(1), 1)

    shown = torch.cat([detail.basis(structure.view.points), detail.basis(nodes) @ weights[:, None] / weights.sum()], 1)
    reads = np.hstack([_log_slopes(structure, field, theta), shown.numpy().T])
    unseen = np.append((1 - shown[:, :-1].square().sum(0).numpy()).clip(0), 0)
    sizes, scores, means, variances = variation * _DETAILS, [], [], []
    for sd in sizes:
        prior = block_diag(np.eye(size), sd * np.eye(detail.terms))
        root = np.linalg.cholesky(np.eye(len(prior)) + prior @ gram[1:, 1:] @ prior)
        half = np.linalg.solve(root, prior)
        pull, read = half @ gram[1:, 0], reads @ half.T
        scores.append(pull @ pull / 2 - np.log(root.diagonal()).sum())
        means.append(read @ pull)
        variances.append(np.square(read).sum(1) + sd**2 * unseen)
    shares = softmax(np.array(scores) + np.log(_ODDS))
    excess = shares @ (np.square(means - means[0]) + variances) - variances[0]
    return np.sqrt(excess.clip(0)), float(np.sqrt(shares @ sizes**2))
