"""A board sawn from a log: its homogenised modulus, and the rings on its faces."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from zoo.errors import InputError

from .cards import SpruceSettings
from .material import elasticity
from .morphology import Log, latewood
from .tension import TensileTest

_MOST_UNKNOWNS = 10_000_000
SHADES = ("#ecd3a6", "#a66c38")  # of earlywood and latewood
# Each face: the axis of its normal, and the side of the centre that it lies on.
FACES = {"butt": (0, -1), "top": (0, 1), "y-low": (1, -1), "y-high": (1, 1), "z-low": (2, -1), "z-high": (2, 1)}
_ACROSS = 0.01
_USUAL_BOARDS, _FEWEST_BOARDS, _ELEMENTS_IN_ALL = 200, 10, 30_000


def extent(settings: SpruceSettings) -> tuple[float, float]:
    """The x of the board's ends."""
    return settings.centre[0] - settings.board[0] / 2, settings.centre[0] + settings.board[0] / 2


def divisions(settings: SpruceSettings, shortest: float) -> tuple[int, ...]:
    """The setting, or else two quadratic elements to the `shortest` length scale, and two to six across."""
    along = min(max(math.ceil(2 * settings.board[0] / shortest), 8), 500)
    across = (min(max(math.ceil(size / _ACROSS), 2), 6) for size in settings.board[1:])
    return settings.elements or tuple(count * (3 - settings.order) for count in (along, *across))


def unknowns(settings: SpruceSettings, mesh: Sequence[int]) -> int:
    return 3 * math.prod(settings.order * count + 1 for count in mesh)


def board_count(settings: SpruceSettings, mesh: Sequence[int]) -> int:
    usual = min(max(_ELEMENTS_IN_ALL // math.prod(mesh), _FEWEST_BOARDS), _USUAL_BOARDS)
    return usual if settings.boards is None else settings.boards


def refuse_large(settings: SpruceSettings, mesh: Sequence[int]) -> None:
    if (count := unknowns(settings, mesh)) > _MOST_UNKNOWNS:
        raise InputError(f"elements = {list(mesh)} gives {count:,} unknowns. The most is {_MOST_UNKNOWNS:,}.")


def _corner(settings: SpruceSettings, log: Log) -> Tensor:
    """The board's lowest x, y and z, in the frame of the log's offsets."""
    centre = log.x.new_tensor(settings.centre)
    centre[1:] += log.at(centre[0])[0][:2]
    return centre - centre.new_tensor(settings.board) / 2


def moduli(settings: SpruceSettings, logs: Sequence[Log], mesh: Sequence[int]) -> Tensor:
    """The homogenised Young's modulus along x (logs,) of the board in each log, in Pa."""
    refuse_large(settings, mesh)
    test = TensileTest(settings.board, mesh, settings.order, settings.grip == "clamped", logs[0].x.device)

    def modulus(log: Log) -> float:
        corner = _corner(settings, log)

        def material(centres: Tensor, sizes: Tensor) -> Tensor:
            grain = log.grain(corner + centres)
            return elasticity(settings, grain, latewood(settings, grain, sizes))

        return test.modulus(material)

    return logs[0].x.new_tensor([modulus(log) for log in logs])


def leaves_the_log(settings: SpruceSettings, log: Log) -> bool:
    """Whether an edge of the board passes outside the bark, where the model simply goes on with more rings."""
    size, ends = log.x.new_tensor(settings.board), log.x.new_tensor([0, 1])
    edges = torch.cartesian_prod(log.x.new_tensor(range(21)) / 20, ends, ends)
    return bool(log.grain(_corner(settings, log) + edges * size).radius.max() > settings.diameter / 2)


def face(settings: SpruceSettings, log: Log, name: str, pixels: Sequence[int]) -> Tensor:
    """The latewood's share (rows, columns) of each pixel, if the board has `pixels` along x, y and z.

    Columns run along the first of the face's two axes, and rows along the second.
    """
    normal, side = FACES[name]
    size = log.x.new_tensor(settings.board)
    steps = size / size.new_tensor(pixels)
    axes = [(size.new_tensor(range(count)) + 0.5) * step for count, step in zip(pixels, steps, strict=True)]
    axes[normal], steps[normal] = size[normal, None] * (side > 0), 0
    points = _corner(settings, log) + torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).squeeze(normal)
    return torch.cat([latewood(settings, log.grain(part), steps) for part in points.split(64)]).T
