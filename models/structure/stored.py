"""A deck as plain arrays, so that a run needs neither the files that it includes nor the program that meshed it."""

import json
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zoo.fem.mesh import Deck, Mesh, Section


def deck_state(deck: Deck) -> dict[str, Tensor]:
    """Its arrays by number, and under "index" the JSON text that says which is which."""
    arrays: list[np.ndarray] = []

    def numbered(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays.append(value)
        return {"": len(arrays) - 1}

    plain = asdict(deck) | {"masses": list(deck.masses.items()), "springs": list(deck.springs.items())}
    index = np.frombuffer(json.dumps(plain, default=numbered).encode(), np.uint8)
    return {str(name): torch.from_numpy(one.copy()) for name, one in [("index", index), *enumerate(arrays)]}


def restored_deck(state: Mapping[str, Tensor]) -> Deck:
    def array(entry: dict[str, Any]) -> Any:
        return state[str(entry[""])].cpu().numpy() if isinstance(entry.get(""), int) else entry

    plain = json.loads(state["index"].cpu().numpy().tobytes(), object_hook=array)
    return Deck(
        **plain
        | {
            "mesh": Mesh(**{one.name: plain["mesh"][one.name] for one in fields(Mesh)}),
            "sections": tuple(Section(**one) for one in plain["sections"]),
            "masses": dict(plain["masses"]),
            "springs": {tuple(where): stiffness for where, stiffness in plain["springs"]},
            "remarks": tuple(plain["remarks"]),
        }
    )


def entries(saved: Mapping[str, Tensor] | None, prefix: str) -> dict[str, Tensor]:
    """What lies under a prefix such as "field/"."""
    return {name.removeprefix(prefix): one for name, one in (saved or {}).items() if name.startswith(prefix)}


def prefixed(state: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {prefix + name: one for name, one in state.items()}
