"""A synthetic aluminium bracket, meshed by Gmsh: a plate with a hole, an upright, and a rib between them."""

from pathlib import Path

import gmsh
import numpy as np

_STEP = """*MATERIAL, NAME=ALUMINIUM
*ELASTIC
70000, 0.33
*DENSITY
2.7e-9
*SOLID SECTION, ELSET=ALL, MATERIAL=ALUMINIUM
*STEP
*FREQUENCY
16
*END STEP
"""


def write_bracket(path: Path, size: float) -> int:
    """A CalculiX deck in mm, of ten-node tetrahedra of about that `size`, that asks for ten elastic modes and the six
    rigid ones. Returns its number of unknowns."""
    gmsh.initialize(interruptible=False)
    try:
        shapes = gmsh.model.occ
        gmsh.option.setNumber("General.Terminal", 0)
        boxes = [(0, 0, 0, 120, 60, 10), (0, 0, 0, 10, 60, 70), (0, 8, 0, 45, 8, 35)]
        first, *others = [(3, shapes.addBox(*box)) for box in boxes]
        shapes.cut(shapes.fuse([first], others)[0], [(3, shapes.addCylinder(85, 30, -1, 0, 0, 12, 14))])
        shapes.synchronize()
        for name, value in (("MeshSizeMin", size), ("MeshSizeMax", size), ("ElementOrder", 2)):
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(3)
        labels, points, _ = gmsh.model.mesh.getNodes()
        cells = np.reshape(gmsh.model.mesh.getElementsByType(11)[1], (-1, 10))[:, [0, 1, 2, 3, 4, 5, 6, 7, 9, 8]]
    finally:
        gmsh.finalize()
    nodes = (
        f"{label}, {x:.8g}, {y:.8g}, {z:.8g}" for label, (x, y, z) in zip(labels, points.reshape(-1, 3), strict=True)
    )
    elements = (", ".join(map(str, [number, *cell])) for number, cell in enumerate(cells, 1))
    path.write_text("\n".join(["*NODE", *nodes, "*ELEMENT, TYPE=C3D10, ELSET=ALL", *elements, _STEP]), encoding="ascii")
    return 3 * len(labels)
