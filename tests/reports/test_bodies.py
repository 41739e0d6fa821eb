import numpy as np
import pytest
import skfem

from zoo.reports.bodies import rasterise, surface


def test_the_surface_of_a_cube_of_tetrahedra_has_the_cubes_area():
    mesh = skfem.MeshTet().refined(2)
    a, b, c = mesh.p.T[surface(mesh.t.T)].transpose(1, 0, 2)
    assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(6)


def test_two_squares_that_cut_each_other_each_show_where_they_are_nearer():
    """Sorting whole triangles by depth cannot draw this."""
    square = np.array([[0, 0], [40, 0], [40, 40], [0, 40]], float)
    pixels = np.vstack([np.column_stack([square, depth]) for depth in (square[:, 0], 41 - square[:, 0])])
    triangles = np.array([[0, 1, 2], [0, 2, 3], [4, 6, 5], [4, 7, 6]])
    value, _, _ = rasterise(pixels, triangles, np.concatenate([square[:, 1], -1 - square[:, 1]]))
    row, column = np.indices((41, 41))
    np.testing.assert_allclose(value[:41, :41], np.where(column > 20, row, -1 - row), atol=1e-9)
    assert np.isnan(value[41:]).all()
