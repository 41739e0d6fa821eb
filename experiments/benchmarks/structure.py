"""A whole `structure-modal` run with a 40-term field, beside one modal solve of the same bracket by CalculiX.

The data are synthetic: ten frequencies, and their shapes at 50 sensors. Each program has every core.
"""

import argparse
import os
import subprocess
import tempfile
import time
from pathlib import Path

import joblib
import numpy as np
import torch
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

import zoo
from zoo.fem.body import Body
from zoo.fem.formats import read_deck
from zoo_experiments.benchmarks.bracket import write_bracket
from zoo_experiments.benchmarks.process import timed, timed_run

# The elements' size in mm, for about that many thousand unknowns.
SIZES = {10: 8.0, 100: 3.1, 300: 2.05}


def calculix_seconds(deck: Path) -> float:
    began, threads = time.perf_counter(), {"OMP_NUM_THREADS": str(joblib.cpu_count())}
    subprocess.run(["ccx", deck.stem], cwd=deck.parent, env=os.environ | threads, check=True, capture_output=True)
    return time.perf_counter() - began


def peers(deck: Path) -> None:
    """One modal solve by our core and by torch-fem, and our factorisation beside SuperLU's in the same order."""
    from torchfem import Solid
    from torchfem.materials import IsotropicElasticity3D

    torch.set_default_dtype(torch.float64)
    read = read_deck(deck)
    with timed("zoo: assembly and ten modes"):
        ours = (body := Body.from_deck(read)).frequencies(10)
    stiffness, loads = body.stiffness(), np.random.default_rng(0).standard_normal((len(body.free), 120))
    with timed("zoo: a factorisation and 120 solves"):
        body.factorised(stiffness).solve(loads)
    order = (3 * body.ordering.order[:, None] + np.arange(3)).ravel()
    shifted = csc_array((stiffness + 1e6 * body.mass).tocsr()[order][:, order])
    with timed("SuperLU: a factorisation and 120 solves"):
        splu(shifted, "NATURAL", 0, options={"SymmetricMode": True}).solve(loads)
    with timed("torch-fem: assembly and ten modes"):
        nodes, cells = (torch.from_numpy(one) for one in (read.mesh.points, read.mesh.cells["tetra10"]))
        theirs = Solid(nodes, cells, IsotropicElasticity3D(70000.0, 0.33, 2.7e-9)).solve_modes(16)[0][6:]
    print(f"The frequencies differ by {np.abs(theirs.sqrt().numpy() / (2 * np.pi) / ours - 1).max():.1e}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--thousands", nargs="+", type=int, choices=SIZES, default=[*SIZES], help="of unknowns")
    parser.add_argument("--peers", action="store_true", help="time torch-fem and SuperLU instead")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the meshes and data for the next time")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := arguments.keep or Path(scratch)).mkdir(exist_ok=True)
        for thousands in arguments.thousands:
            deck, truth = folder / f"bracket{thousands}.inp", folder / f"truth{thousands}"
            print(f"{write_bracket(deck, SIZES[thousands]):,} unknowns", flush=True)
            if arguments.peers:
                peers(deck)
                continue
            if not truth.exists():
                settings = {"mesh": str(deck), "mesh_unit": "mm", "vary": "field", "terms": 40, "simulate.shapes": 10}
                zoo.simulate("structure-modal", settings=settings, out=truth)
            solve = calculix_seconds(deck)
            run = timed_run(Path(scratch, f"run{thousands}"), "structure-modal", f"--config={truth / 'config.toml'}")
            print(
                f"CalculiX {solve:.1f} s; zoo {run.seconds:.0f} s, or {run.seconds / solve:.1f} solves, in "
                f"{run.peak_mib:.0f} MiB; it {run.verdict}",
                flush=True,
            )


if __name__ == "__main__":
    main()
