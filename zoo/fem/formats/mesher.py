"""The script that runs Gmsh for `cad.py`. It imports nothing of zoo.

Its arguments are a folder with geometry.npz, and the seconds after which it ends itself, should its caller have been
killed. That file has `size`, which is 0 if unset, `netgen`, which says whether Netgen removes slivers, and one of
two geometries:
- `step`, the file's bytes, and `scale`, the file's units in a millimetre;
- a closed surface's `points`, `triangles`, `volume` and `area`, the `creases` (edges, 2) that the mesh is to follow,
  and the angle in degrees from which a bend in a crease is a `corner`.

It adds mesh.msh and report.json, which has the mesh's measures or a `fault`.
"""

import faulthandler
import json
import math
import sys
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

_UNKNOWNS = (20_000, 30_000, 40_000)  # the fewest, the aim and the most of a default mesh
_MOST_UNKNOWNS = 3_000_000
_OPTIONS = {
    "General.Terminal": 0,
    "General.NumThreads": 1,  # more would not be repeatable
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.OptimizeThreshold": 0.4,
    "Mesh.Binary": 1,
}


class GeometryError(Exception):
    """Its message is for the user."""


def _surface(geometry: Any) -> tuple[float, float]:
    points, triangles = geometry["points"], geometry["triangles"]
    tag = gmsh.model.addDiscreteEntity(2)
    gmsh.model.mesh.addNodes(2, tag, np.arange(len(points)) + 1, points.ravel())
    gmsh.model.mesh.addElementsByType(tag, 2, [], triangles.ravel() + 1)
    if len(creases := geometry["creases"]):
        gmsh.model.mesh.addElementsByType(gmsh.model.addDiscreteEntity(1), 1, [], creases.ravel() + 1)
    gmsh.model.mesh.classifySurfaces(math.pi, True, True, math.radians(geometry["corner"]))
    gmsh.model.mesh.createGeometry()
    loop = gmsh.model.geo.addSurfaceLoop([tag for _, tag in gmsh.model.getEntities(2)])
    gmsh.model.geo.addVolume([loop])
    gmsh.model.geo.synchronize()
    return float(geometry["volume"]), float(geometry["area"])


def _solids(geometry: Any, folder: Path) -> tuple[float, float]:
    occ = gmsh.model.occ
    (folder / "part.step").write_bytes(geometry["step"].tobytes())
    gmsh.option.setNumber("Geometry.OCCScaling", float(geometry["scale"]))
    solids = [entity for entity in occ.importShapes(str(folder / "part.step")) if entity[0] == 3]
    if not solids:
        raise GeometryError("holds no solid: its surfaces are not closed, or were exported without their body.")
    if len(solids) > 1:
        occ.fragment(solids, [])  # touching solids come to share their nodes
    occ.synchronize()
    solids = gmsh.model.getEntities(3)
    faces = sorted(set(gmsh.model.getBoundary(solids, combined=False, oriented=False)))
    for dimension, tag in solids + faces:
        gmsh.model.addPhysicalGroup(dimension, [tag], tag)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 8)
    return sum(occ.getMass(*one) for one in solids), sum(occ.getMass(*one) for one in faces)


def _expected(volume: float, area: float, size: float) -> float:
    """Roughly how many unknowns a mesh of this size has."""
    return 18 * volume / size**3 + 9 * area / size**2


def _generate(size: float) -> int:
    """Mesh with linear elements, and count the unknowns of the quadratic ones."""
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeMin", size / 5)
    gmsh.model.mesh.generate(3)
    corners = gmsh.model.mesh.getElementsByType(4)[1].reshape(-1, 4)
    if not len(corners):
        raise RuntimeError("no element fills it")
    edges = np.sort(corners[:, np.transpose(np.triu_indices(4, 1))].reshape(-1, 2))
    return 3 * (len(np.unique(corners)) + len(np.unique(edges, axis=0)))


def _straighten_the_worst() -> None:
    """Move the mid-side nodes of elements that their curving has spoilt towards the middle of their edges."""
    tags, nodes = gmsh.model.mesh.getElementsByType(11)
    ends = ((0, 1), (1, 2), (0, 2), (0, 3), (2, 3), (1, 3))
    for _ in range(8):
        spoilt = gmsh.model.mesh.getElementQualities(tags, "minSJ") < 0.3
        if not spoilt.any():
            return
        edges = {row[4 + i]: (row[a], row[b]) for row in nodes.reshape(-1, 10)[spoilt] for i, (a, b) in enumerate(ends)}
        for middle, pair in edges.items():
            first, second, here = (gmsh.model.mesh.getNode(node)[0] for node in (*pair, middle))
            gmsh.model.mesh.setNode(middle, 0.6 * here + 0.2 * (first + second), [])


def _mesh(folder: Path) -> dict[str, float]:
    """`quality` is the least signed inverse condition number of an element: 1 if regular, negative if inverted."""
    geometry = np.load(folder / "geometry.npz")
    gmsh.option.setNumber("Mesh.OptimizeNetgen", int(geometry["netgen"]))

    def build() -> tuple[float, float]:
        gmsh.clear()  # to clear only the mesh would take a surface's own triangles with it
        return _solids(geometry, folder) if "step" in geometry else _surface(geometry)

    (volume, area), given = build(), float(geometry["size"])
    if not volume > 0:
        raise GeometryError("its solids have no volume.")
    size = given or volume ** (1 / 3)
    if given and (expected := _expected(volume, area, size)) > _MOST_UNKNOWNS:
        raise GeometryError(f"elements of size {size:g} would give some {expected:.0e} unknowns. Choose larger ones.")
    fewest, aim, most = _UNKNOWNS
    for _ in range(0 if given else 20):
        size *= (_expected(volume, area, size) / aim) ** (1 / 3)
    unknowns = _generate(size)
    for _ in range(0 if given else 3):
        if fewest <= unknowns <= most:
            break
        size *= min((unknowns / aim) ** 0.4, 1.5)
        build()
        unknowns = _generate(size)
    gmsh.model.mesh.setOrder(2)
    _straighten_the_worst()
    gmsh.write(str(folder / "mesh.msh"))
    tags = gmsh.model.mesh.getElementsByType(11)[0]
    points, weights = gmsh.model.mesh.getIntegrationPoints(11, "Gauss3")
    meshed = (gmsh.model.mesh.getJacobians(11, points)[1].reshape(len(tags), -1) @ weights).sum()
    quality, solids = gmsh.model.mesh.getElementQualities(tags, "minSICN").min(), len(gmsh.model.getEntities(3))
    return {"size": size, "quality": quality, "volume_error": meshed / volume - 1, "solids": solids}


def main(folder: Path) -> None:
    gmsh.initialize(readConfigFiles=False)
    for name, value in _OPTIONS.items():
        gmsh.option.setNumber(name, value)
    try:
        report: dict[str, Any] = _mesh(folder)
    except GeometryError as error:
        report = {"fault": str(error)}
    (folder / "report.json").write_text(json.dumps(report))


if __name__ == "__main__":
    faulthandler.dump_traceback_later(float(sys.argv[2]), exit=True)
    main(Path(sys.argv[1]))
