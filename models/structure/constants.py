"""Priors of elastic constants, in coordinates in which every value is a positive definite material."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
import torch
from scipy.linalg import block_diag, helmert
from torch import Tensor

from zoo.errors import InputError
from zoo.fem.materials import isotropic, orthotropic

from .settings import CONSTANTS, Material

_PAIRS = ((1, 2), (0, 2), (0, 1))


class Constants(ABC):
    """A material's coordinates are  centre + u @ spread  for standard normal u (..., size).

    The first `stiffnesses` coordinates are logarithms, and the material is proportional to their common factor, the
    level. The others are `couplings`, with those prior sds.
    """

    stiffnesses: int
    couplings: tuple[float, ...] = ()
    usual_contrast = 0.7
    """The prior sd of each logarithm about their mean, where no centres are given."""

    def __init__(self, elasticity: np.ndarray, device: torch.device, *, known: bool) -> None:
        """`elasticity` (materials, 6, 6) is the centre. If it is `known`, the prior is narrower."""
        self._centre = torch.as_tensor(self.coordinates(elasticity), device=device)
        contrasts = (0.5 if known else self.usual_contrast) * helmert(self.stiffnesses)
        couplings = np.diag(self.couplings) * (0.7 if known else 1)
        self._spread = self._centre.new_tensor(block_diag(contrasts, couplings).reshape(-1, len(self._centre)))
        self.size = len(self._spread)

    @abstractmethod
    def coordinates(self, elasticity: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _elasticity(self, coordinates: Tensor) -> Tensor: ...

    def elasticity(self, u: Tensor) -> Tensor:
        """C (..., materials, 6, 6) at a level of 1."""
        return self._elasticity(self._centre + u @ self._spread)

    @staticmethod
    @abstractmethod
    def named(elasticity: Tensor) -> dict[str, Tensor]:
        """The constants (...) of C (..., 6, 6)."""


def _patterns(*rows: Mapping[str, float]) -> np.ndarray:
    """Symmetric matrices (rows, 36), each from its entries, such as {"12 13": 1}."""
    matrices = np.zeros((len(rows), 6, 6))
    for matrix, row in zip(matrices, rows, strict=True):
        for entries, value in row.items():
            for i, j in (map(int, entry) for entry in entries.split()):
                matrix[i - 1, j - 1] = matrix[j - 1, i - 1] = value
    return matrices.reshape(len(rows), -1)


_BULK, _DEVIATORIC, _SHEAR = _patterns(
    {"11 22 33 12 13 23": 1}, {"11 22 33": 4 / 3, "12 13 23": -2 / 3}, {"44 55 66": 1}
)


class _Combined(Constants):
    """C is a combination of constant `patterns`."""

    patterns: np.ndarray

    def __init__(self, elasticity: np.ndarray, device: torch.device, *, known: bool) -> None:
        super().__init__(elasticity, device, known=known)
        self._patterns = self._centre.new_tensor(self.patterns)

    def _amounts(self, elasticity: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(self.patterns.T, elasticity.ravel())[0]

    def _combined(self, amounts: Tensor) -> Tensor:
        return (amounts @ self._patterns).unflatten(-1, (1, 6, 6))


class Isotropic(_Combined):
    """ln E, and ln(K/G) of the bulk and shear moduli, which keeps Poisson's ratio between −1 and 1/2."""

    stiffnesses, couplings, patterns = 1, (0.7,), np.stack([_BULK, _DEVIATORIC + _SHEAR])

    def coordinates(self, elasticity: np.ndarray) -> np.ndarray:
        bulk, shear = self._amounts(elasticity)
        return np.log([9 * bulk * shear / (3 * bulk + shear), bulk / shear])

    def _elasticity(self, coordinates: Tensor) -> Tensor:
        modulus, ratio = coordinates.exp().split(1, -1)
        bulk = modulus * (ratio / 3 + 1 / 9)
        return self._combined(torch.cat([bulk, bulk / ratio], -1))

    @staticmethod
    def named(elasticity: Tensor) -> dict[str, Tensor]:
        lame, shear = elasticity[..., 0, 1], elasticity[..., 3, 3]
        poisson = lame / (2 * (lame + shear))
        return {"mean_modulus": 2 * shear * (1 + poisson), "poisson": poisson, "shear_modulus": shear}


def _entries(elasticity: Tensor, material: Material) -> dict[str, Tensor]:
    return {name: elasticity[..., int(name[1]) - 1, int(name[2]) - 1] for name in CONSTANTS[material]}


class Cubic(_Combined):
    """The logarithms of the bulk modulus and of the two shear moduli, (c11 − c12)/2 and c44."""

    stiffnesses, patterns = 3, np.stack([_BULK, _DEVIATORIC, _SHEAR])

    def coordinates(self, elasticity: np.ndarray) -> np.ndarray:
        return np.log(self._amounts(elasticity))

    def _elasticity(self, coordinates: Tensor) -> Tensor:
        return self._combined(coordinates.exp())

    @staticmethod
    def named(elasticity: Tensor) -> dict[str, Tensor]:
        return _entries(elasticity, "cubic")


class Hexagonal(_Combined):
    """The logarithms of k = (c11 + c12)/2, c33, c44 and c66, and artanh(c13 / √(k c33))."""

    stiffnesses, couplings = 4, (0.4,)
    patterns = _patterns({"11 22 12": 1}, {"33": 1}, {"44 55": 1}, {"11 22 66": 1, "12": -1}, {"13 23": 1})

    def coordinates(self, elasticity: np.ndarray) -> np.ndarray:
        *moduli, c13 = self._amounts(elasticity)
        return np.append(np.log(moduli), np.arctanh(c13 / math.sqrt(moduli[0] * moduli[1])))

    def _elasticity(self, coordinates: Tensor) -> Tensor:
        c13 = coordinates[..., 4:].tanh() * coordinates[..., :2].mean(-1, keepdim=True).exp()
        return self._combined(torch.cat([coordinates[..., :4].exp(), c13], -1))

    @staticmethod
    def named(elasticity: Tensor) -> dict[str, Tensor]:
        return _entries(elasticity, "hexagonal")


class Orthotropic(Constants):
    """The logarithms of three Young's and three shear moduli, and three couplings.

    The compliance S_ij √(E_i E_j) of the normal stresses is a correlation matrix. The couplings are the artanh of its
    entries xy and xz, and of the partial correlation of y and z.
    """

    stiffnesses, couplings, usual_contrast = 6, (0.25, 0.25, 0.25), 1.0

    def __init__(self, elasticity: np.ndarray, device: torch.device, *, known: bool) -> None:
        super().__init__(elasticity, device, known=known)
        entries = ({entry: 1.0} for entry in ("12", "13", "23"))
        self._unit, self._couplings = (self._centre.new_tensor(one) for one in (np.eye(6), _patterns(*entries)))

    def coordinates(self, elasticity: np.ndarray) -> np.ndarray:
        compliance = np.linalg.inv(elasticity[0])
        moduli = 1 / compliance.diagonal()
        yz, xz, xy = (compliance[i, j] * math.sqrt(moduli[i] * moduli[j]) for i, j in _PAIRS)
        return np.append(np.log(moduli), np.arctanh([xy, xz, (yz - xy * xz) / math.sqrt((1 - xy**2) * (1 - xz**2))]))

    def _elasticity(self, coordinates: Tensor) -> Tensor:
        xy, xz, partial = coordinates[..., 6:].tanh().split(1, -1)
        yz = xy * xz + partial * ((1 - xy.square()) * (1 - xz.square())).sqrt()
        correlation = self._unit + (torch.cat([xy, xz, yz], -1) @ self._couplings).unflatten(-1, (6, 6))
        roots = (coordinates[..., :6] / 2).exp()
        return (torch.linalg.inv_ex(correlation).inverse * roots[..., None] * roots[..., None, :])[..., None, :, :]

    @staticmethod
    def named(elasticity: Tensor) -> dict[str, Tensor]:
        compliance = torch.linalg.inv(elasticity)
        moduli = (1 / compliance.diagonal(dim1=-2, dim2=-1)).unbind(-1)
        ratios = [-compliance[..., i, j] * moduli[i] for i, j in _PAIRS]
        return dict(zip(CONSTANTS["orthotropic"], [*moduli, *ratios], strict=True))


class Given(Constants):
    """A deck's own materials, of any symmetry. Only their level is unknown."""

    stiffnesses = 1

    def __init__(self, elasticity: np.ndarray, device: torch.device, *, known: bool) -> None:
        super().__init__(elasticity, device, known=known)
        self._given = self._centre.new_tensor(elasticity)

    def coordinates(self, elasticity: np.ndarray) -> np.ndarray:
        return np.zeros(1)

    def _elasticity(self, coordinates: Tensor) -> Tensor:
        return self._given * coordinates.exp()[..., None, None]

    @staticmethod
    def named(elasticity: Tensor) -> dict[str, Tensor]:
        return {"mean_modulus": modulus_along_x(elasticity)}


MATERIALS: dict[Material, type[Constants]] = {
    "isotropic": Isotropic,
    "cubic": Cubic,
    "hexagonal": Hexagonal,
    "orthotropic": Orthotropic,
}


def modulus_along_x(elasticity: Tensor) -> Tensor:
    return 1 / torch.linalg.inv(elasticity)[..., 0, 0]


def symmetry_of(elasticity: np.ndarray) -> Material | None:
    """The simplest material that C (6, 6) is, if any."""
    for name, kind in MATERIALS.items():
        with np.errstate(invalid="ignore"):
            nearest = kind(elasticity[None], torch.device("cpu"), known=True)
        rebuilt = nearest.elasticity(torch.from_numpy(np.zeros(nearest.size)))[0].numpy()
        if np.allclose(rebuilt, elasticity, rtol=1e-4, atol=1e-6 * elasticity.max()):
            return name
    return None


def centred(material: Material, centres: Mapping[str, float], base: np.ndarray | None, usual: float) -> np.ndarray:
    """C (6, 6) with the `centres` that are set. The other constants are those of `base`, or else of an isotropic
    material at the level of the centres, or at the modulus `usual`."""
    given = {name: value for name, value in centres.items() if name in CONSTANTS[material]}
    if base is None or symmetry_of(base) == "isotropic" or {"modulus", "poisson"} & {*centres}:
        own = Isotropic.named(torch.from_numpy(base)) if base is not None and symmetry_of(base) == "isotropic" else {}
        unit = isotropic(torch.from_numpy(np.ones(())), centres.get("poisson", float(own.get("poisson", 0.3))))
        stiffnesses = [name for name in given if name[0] != "p" and name not in ("c12", "c13")]
        levels = [given[name] / float(MATERIALS[material].named(unit)[name]) for name in stiffnesses]
        level = math.exp(np.log(levels).mean()) if levels else float(own.get("mean_modulus", usual))
        base = centres.get("modulus", level) * unit.numpy()
    if material == "isotropic":
        return base
    c = {name: float(value) for name, value in MATERIALS[material].named(torch.from_numpy(base)).items()}
    if material == "orthotropic":
        moduli = [given.get(name, c[name]) for name in CONSTANTS[material][:6]]
        # A ratio that is not set keeps its coupling, which any moduli allow.
        couplings = [c[name] * math.sqrt(c[f"modulus_{name[-1]}"] / c[f"modulus_{name[-2]}"]) for name in [*c][6:]]
        ratios = [
            given[name] * moduli[j] / moduli[i] if name in given else coupling * math.sqrt(moduli[j] / moduli[i])
            for name, coupling, (i, j) in zip([*c][6:], couplings, _PAIRS, strict=True)
        ]
        elasticity = orthotropic(*torch.from_numpy(np.reshape([*moduli, *ratios], (3, 3)))).numpy()
    else:
        c |= given
        hexagonal = material == "hexagonal"
        entries = {"11 22": c["c11"], "12": c["c12"], "44 55": c["c44"], "33": c.get("c33", c["c11"])}
        entries |= {"13 23": c.get("c13", c["c12"])}
        elasticity = (
            _patterns(entries) + _patterns({"66": (c["c11"] - c["c12"]) / 2 if hexagonal else c["c44"]})
        ).reshape(6, 6)
    if not np.linalg.eigvalsh(elasticity)[0] > 0:
        raise InputError(f"no stable material has the constants {', '.join(given)} as they are set. Check their units.")
    return np.asarray(elasticity)
