"""Rigid-body motions."""

import numpy as np
import scipy.linalg
from scipy.sparse import sparray


def rigid_motions(points: np.ndarray) -> np.ndarray:
    """(nodes, 6, 6): each node's displacements and rotations under three shifts and three turns of a like size."""
    size = np.ptp(points, axis=0).max()
    motions = np.zeros((len(points), 6, 6))
    motions[:, :3, :3], motions[:, 3:, 3:] = np.eye(3), np.eye(3) / size
    motions[:, :3, 3:] = np.cross(np.eye(3), (points - points.mean(0))[:, None] / size).mT
    return motions


def mass_normalised(motions: np.ndarray, mass: sparray) -> np.ndarray:
    """R (unknowns, motions) with Rᵀ M R = I. Its first columns span what the first of `motions` do."""
    return np.asarray(motions @ np.linalg.inv(np.linalg.cholesky(motions.T @ (mass @ motions))).T)


def anchors(motions: np.ndarray) -> np.ndarray:
    """The fewest unknowns that stop the `motions` (unknowns, motions) when they are constrained."""
    count = motions.shape[1]
    return scipy.linalg.qr(motions.T, pivoting=True, mode="r")[1][:count] if count else np.zeros(0, int)
