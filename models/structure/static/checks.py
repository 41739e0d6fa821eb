"""Whether the points, the misfit, the mesh and the reduced basis allow a run to be trusted."""

import numpy as np
from scipy.stats import chi2

from zoo.data.table import Table
from zoo.errors import InputError
from zoo.fem.body import Body
from zoo.findings import Finding, judge
from zoo.likelihoods.correlated import patches

from ..geometry import extent
from ..meshed import MeshedStructure
from .cards import StaticSettings
from .forward import ERROR_FACTOR
from .likelihood import Term
from .preparation import Prepared
from .readings import FULL_FIELD, Readings

_MANY_OFF = 0.1
_SOME_OUTLIERS, _MANY_OUTLIERS = 0.05, 0.15
_LARGE_MISFIT, _GROSS_MISFIT, _AREAS = 0.02, 0.15, 24
_LARGE_ERROR, _GROSS_ERROR = 0.03, 0.1
_LARGEST_STRAIN = 0.05
_MUCH_DETAIL = 0.3
_ASK = "Check the units and the origin of the data and of the mesh; the settings shift and rotation move the data."


def spans(body: Body, readings: Readings) -> str:
    ranges = zip("xyz", readings.points.min(0), readings.points.max(0), strict=True)
    text = ", ".join(f"{axis} = {low:.4g} to {high:.4g}" for axis, low, high in ranges)
    return f"The points span {text} m, and the body {extent(body)}."


def check_points(body: Body, data: Table, readings: Readings, settings: StaticSettings) -> list[Finding]:
    """Refuses data that cannot belong to this mesh."""
    count, off = len(readings.points), len(np.unique(readings.point[~readings.on_mesh]))
    text = f"{off:,} of the {count:,} points lie off the mesh"
    if off > settings.off_mesh * count:
        more = " If the mesh is meant to hold only some of them, raise off_mesh." * (off < count)
        raise InputError(
            f"{text}, as does {data.origins[readings.on_mesh.argmin()]}. {spans(body, readings)} {_ASK}{more}"
        )
    if count > 2 and np.ptp(readings.points, axis=0).max() < 0.005 * body.size:
        raise InputError(f"all points lie in one tiny part of the body. {spans(body, readings)} {_ASK}")
    if not (readings.on_mesh & readings.in_plane).any():
        raise InputError(f"all rows are along z, of which {body.theory} says nothing. Set theory = shell.")
    findings = [Finding("Points", "passed", f"{text}{', and are left out' * bool(off)}.", {"points_off_mesh": off})]
    if off > _MANY_OFF * count or (off and count < FULL_FIELD):
        first = data.origins[readings.on_mesh.argmin()]
        text = f"{text} and are left out, first {first}. {spans(body, readings)} {_ASK}"
        findings = [Finding("Points", "caution", text, {"points_off_mesh": off})]
    if (across := int((~readings.in_plane).sum())) > 0:
        text = f"{across:,} rows are along z, of which {body.theory} says nothing. They serve only to find a tilt."
        findings.append(Finding("Use of the data", "passed" if count >= FULL_FIELD else "caution", text))
    if len(np.intersect1d(readings.point[readings.is_strain], readings.point[~readings.is_strain])) >= FULL_FIELD:
        text = (
            "The same points have displacements and strains. If the strains were computed from the displacements, "
            'the data count twice and the intervals are too narrow. Leave them out, as with columns.exx = "ignore".'
        )
        findings.append(Finding("Use of the data", "caution", text))
    return findings


def check_outliers(data: Table, term: Term) -> Finding:
    family = term.averaged.family
    lost = np.setdiff1d(family.rows, term.averaged.rows)
    share, figures = len(lost) / len(family.rows), {f"outliers_{family.name}": len(lost)}
    text = f"{len(lost):,} of the {len(family.rows):,} {family.name}s are outliers, and are left out"
    if not len(lost):
        return Finding("Outliers", "passed", f"No {family.name} is an outlier.", figures)
    if not family.is_field:
        rows = "; ".join(f"{data.origins[row]} ({data.label(row)})" for row in lost[:5])
        return Finding("Outliers", "caution", f"{text}: {rows}. Check those gauges' positions and signs.", figures)
    if share < _SOME_OUTLIERS:
        return Finding("Outliers", "passed", f"{text}.", figures)
    text += ". If the report's maps show them in one area, the model is wrong there: check the mesh, or set vary."
    return Finding("Outliers", "failed" if share > _MANY_OUTLIERS else "caution", text, figures)


def check_field_misfit(
    term: Term, readings: Readings, signal: np.ndarray, residual: np.ndarray, vary: str | None
) -> Finding:
    """The noise is inferred, so a wrong model would otherwise pass with a large one. Over a few large areas short
    errors average out, and a fault of the model does not. `signal` and `residual` (rows,) hold no rigid motion."""
    averaged, squares = term.averaged, np.zeros(3)
    for series in averaged.family.series:
        if len(rows := np.intersect1d(series, averaged.rows)):
            area = patches(readings.points[readings.point[rows]], _AREAS)
            counts = np.bincount(area)
            means = [np.bincount(area, one[rows]) / counts for one in (signal, residual)]
            chance = np.mean((residual[rows] - means[1][area]) ** 2) * len(counts)
            squares += [counts @ means[0] ** 2, counts @ means[1] ** 2, chance]
    share = float(np.sqrt(max(squares[1] - 2 * squares[2], 0) / max(squares[0], 1e-300)))
    name = averaged.family.name
    text = f"Over large areas, the {name}s miss the fit by {share:.1%} of the deformation."
    figures = {f"misfit_{name}": share}
    if not averaged.correlated and squares[1] > 3 * squares[2]:
        text += " That is far more than independent errors would, so the intervals are too narrow. Unset noise_model."
        return Finding("Fit to the data", "failed", text, figures)
    if share < _LARGE_MISFIT:
        return Finding("Fit to the data", "passed", f"{text} The intervals allow for that.", figures)
    uniform = vary in (None, "uniform")
    text += (
        f" Either the measurement has smooth errors of that size, or {'one material' if uniform else 'the model'} does "
        "not explain it. The intervals treat it as correlated noise. Look at the report's residuals, and check the "
        f"loads, the supports, the origin and whether the specimen has yielded{'; or try vary = field' * uniform}."
    )
    return Finding("Fit to the data", "failed" if share > _GROSS_MISFIT else "caution", text, figures)


def check_noise(term: Term, coordinates: np.ndarray, slopes: np.ndarray, *, judged: bool) -> list[Finding]:
    """Of rows whose noise was stated or assumed, at the best fit. `judged` says that the run has no general check."""
    averaged, name = term.averaged, term.averaged.family.name
    if averaged.known:
        squares = float(term.marginal.squares(term.changes(term.marginal.grams.new_tensor(coordinates)))[0])
        if not judged or chi2.sf(squares, max(averaged.noise.count, 1)) > 0.002:
            return []
        text = f"The {name}s lie {np.sqrt(squares / averaged.noise.count):.1f} times their sigma from the fit."
        return [Finding("Noise", "failed", f"{text} Check the loads and positions, or leave sigma out to infer it.")]
    if averaged.family.is_field:
        return []
    if (level := float(term.noise_draws(coordinates[None])[1][0])) > 3:
        text = (
            f"The {name}s fit only with {level:.1f} times the expected noise. Check the loads, supports and positions; "
            "if they are that noisy, say so with the setting noise or a sigma column."
        )
        return [Finding("Noise", "failed", text)]
    strengths = np.linalg.eigvalsh(term.normal_equations(coordinates, slopes)[0])
    if not judged and averaged.noise.count - (strengths / (1 + strengths)).sum() < 2:
        text = f"So few {name}s cannot show their own noise, so the intervals rest on the setting noise. Give a sigma."
        return [Finding("Noise", "caution", text)]
    return []


def check_detail(detail: float, variation: float) -> Finding:
    """`detail` is the relative sd of the modulus beyond the field's terms, and `variation` the prior's of the field."""
    blurred = "A small or sharp feature is blurred: it has more contrast than the mean shows, and may leave the band."
    if detail < _MUCH_DETAIL * variation:
        text = f"The band allows for {detail:.0%} of variation that is too fine for the field's terms. {blurred}"
        return Finding("Fine detail", "passed", text, {"fine_detail": detail})
    text = (
        f"The data show about {detail:.0%} of variation that is too fine for the field's terms, and the band is wider "
        f"for it. {blurred} Shorten correlation_length and raise terms, or give the feature a region of the mesh."
    )
    return Finding("Fine detail", "caution", text, {"fine_detail": detail})


def check_strain(body: Body, vectors: np.ndarray, readings: Readings) -> list[Finding]:
    """`vectors` (unknowns, cases) are the fitted displacements."""
    nodal = vectors.reshape(len(body.mesh.points), len(body.directions), -1)[:, :3]
    ends = np.vstack([cells[:, [0, 1]] for cells in body.mesh.cells.values()])
    edges = np.diff(body.mesh.points[ends], axis=1)[:, 0, : nodal.shape[1], None]
    strain = float(np.quantile(np.abs((np.diff(nodal[ends], axis=1)[:, 0] * edges).sum(1) / (edges**2).sum(1)), 0.9))
    motion = float(np.abs(nodal).max()) / body.size
    if strain < _LARGEST_STRAIN and motion < 2 * _LARGEST_STRAIN:
        return []
    text = (
        f"The fit has strains of {strain:.1%}, and displacements of {motion:.1%} of the body's size. That is beyond "
        f"linear elasticity. Check the unit of the {'strains' if readings.is_strain.all() else 'displacements'}."
    )
    return [Finding("Small strain", "failed", text)]


def check_mesh(structure: MeshedStructure, terms: list[Term], coordinates: np.ndarray, signal: np.ndarray) -> Finding:
    errors = []
    for term in terms:
        noise, records = term.averaged.noise, term.averaged.records
        changes = [noise.without_nuisance(number, one[:, -1]) for number, one in enumerate(term.columns)]
        size = float(np.linalg.norm(np.concatenate([one.averages @ signal for one in records])))
        factors = coordinates[term.cases, -1].clip(ERROR_FACTOR)
        errors.append(np.linalg.norm(np.concatenate([*map(np.multiply, changes, factors)])) / max(size, 1e-300))
    error = float(max(errors))
    text = " ".join(
        [
            f"The mesh has {structure.body.free.sum():,} unknowns.",
            *structure.specimen.notes,
            f"Its own error is {error:.2%} of what was measured, judged by elements of half the size. That is taken "
            "off, and the intervals allow for what is uncertain of it.",
        ]
    )
    if error < _LARGE_ERROR:
        return Finding("Mesh", "passed", text, {"mesh_error_max": error})
    text += " So large an estimate is rough. Refine the mesh, and spread any load or support that acts on a point."
    return Finding("Mesh", "failed" if error > _GROSS_ERROR else "caution", text, {"mesh_error_max": error})


def check_basis(prepared: Prepared, unknowns: np.ndarray) -> Finding:
    """Solve the full model at these draws (draws, size + 1), and compare what the two expect of the data."""
    forward = prepared.likelihood.forward
    exact = prepared.reference.at(forward.meshes.structure.centre.new_tensor(unknowns[:, :-1]))
    error = float(prepared.likelihood.basis_errors(unknowns, exact, [forward], prepared.unknowns)[0])
    text = (
        f"On {len(unknowns)} of the draws the reduced basis of {forward.basis.shape[1]} vectors differs from the full "
        f"finite element model by {error:.1g} of the noise."
    )
    return judge("Reduced basis", error < 0.5, text, "Lower basis_tolerance, or use fewer terms or load cases.")
