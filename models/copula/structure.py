"""The prior of the correlations in space and between the properties."""

import math
from collections.abc import Sequence

import numpy as np
import pyro
import pyro.distributions as dist
from scipy.spatial import KDTree
from torch import Tensor

from zoo.fields.copula.layouts import Sites
from zoo.fields.coregional import Coregionalisation
from zoo.fields.correlations import UniformCorrelation, named_pairs
from zoo.model import Draws

# Without this share a smooth kernel has no Cholesky factor on close points.
SMALLEST_NUGGET = 1e-6
_NUGGET_LOGIT, _NUGGET_SD = -3.0, 2.5


def _spacing_and_extent(sites: Sites) -> tuple[float, float]:
    """The median distance from a point to the next one on its specimen, and the largest specimen's diagonal."""
    specimens = [np.unique(sites.points[sites.specimen == one], axis=0) for one in np.unique(sites.specimen)]
    nearest = np.concatenate([KDTree(one).query(one, 2)[0][:, 1] for one in specimens if len(one) > 1])
    return float(np.median(nearest)), max(float(np.linalg.norm(np.ptp(one, axis=0))) for one in specimens)


def _anchor(sites: Sites, values: np.ndarray) -> int:
    """The property that is most correlated with the others at the points that they share."""
    _, point = np.unique(np.column_stack([sites.specimen, sites.points]), axis=0, return_inverse=True)
    standard = np.zeros((point.max() + 1, sites.property.max() + 1))
    for index in range(standard.shape[1]):
        own = values[sites.property == index]
        standard[point[sites.property == index], index] = (own - own.mean()) / own.std()
    products = standard.T @ standard
    return int(np.square(products - np.diag(products.diagonal())).sum(0).round(6).argmax())


class Structure:
    """Correlation lengths are log-normal between the points' spacing and their extent, and nuggets logit-normal.

    icm: the correlation matrix is uniform over all valid ones. slfm: the weights of the shared field are uniform.
    Its sign means nothing, so one weight is kept positive.
    """

    def __init__(self, name: str, sites: Sites, values: Tensor, nugget: float | None, prefix: str) -> None:
        count = int(sites.property.max()) + 1
        self._name, self._prefix, ones = name if count > 1 else "independent", prefix, values.new_ones(count)
        spacing, extent = _spacing_and_extent(sites)
        lengths = values.new_ones({"independent": count, "icm": 1, "slfm": count + 1}[self._name])
        centre, reach = math.log(spacing * extent) / 2, max(1.0, math.log(extent / spacing) / 4)
        self._priors: dict[str, dist.TorchDistribution] = {"log_length": dist.Normal(centre * lengths, reach * lengths)}
        self._nugget = None if nugget is None else max(nugget, SMALLEST_NUGGET) * ones
        if nugget is None:
            self._priors["logit_nugget"] = dist.Normal(_NUGGET_LOGIT * ones, _NUGGET_SD * ones)
        if self._name == "icm":
            self._correlation = UniformCorrelation(count, values.device)
            self._priors["partial"] = self._correlation.prior
        if self._name == "slfm":
            lowest = np.where(np.arange(count) == _anchor(sites, values.cpu().numpy()), 0.0, -1.0)
            self._priors["weight"] = dist.Uniform(values.new_tensor(lowest), ones)

    def sample(self) -> dict[str, Tensor]:
        names = {self._prefix + name: prior for name, prior in self._priors.items()}
        return {name: pyro.sample(name, prior.to_event(1)) for name, prior in names.items()}

    def mixture(self, draws: Draws) -> Coregionalisation:
        own = {name: draws[self._prefix + name] for name in self._priors}
        lengths, nugget = own["log_length"].exp(), self._nugget
        if nugget is None:
            nugget = SMALLEST_NUGGET + (1 - 2 * SMALLEST_NUGGET) * own["logit_nugget"].sigmoid()
        if self._name == "independent":
            return Coregionalisation.independent(lengths, nugget)
        if self._name == "slfm":
            return Coregionalisation.slfm(own["weight"], lengths[..., :-1], lengths[..., -1], nugget)
        return Coregionalisation.icm(self._correlation.root(own["partial"]), lengths[..., 0], nugget)

    def parameters(self, draws: Draws, names: Sequence[str]) -> dict[str, Tensor]:
        mixture, count = self.mixture(draws), len(draws[self._prefix + "log_length"])
        found = named_pairs(mixture.correlation().expand(count, -1, -1), names)
        if mixture.shared_length is not None:
            found["correlation_length"] = mixture.shared_length
        each = {
            "correlation_length": mixture.lengths,
            "shared_share": draws[self._prefix + "weight"].square() if self._name == "slfm" else None,
            "nugget": mixture.nugget if self._nugget is None else None,
        }
        for key, values in each.items():
            if values is not None:
                found |= {f"{key}[{name}]": values[:, index] for index, name in enumerate(names)}
        return found
