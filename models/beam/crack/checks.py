"""What `beam-crack` has to say about its result."""

import numpy as np

from zoo.data.states import INTACT
from zoo.data.table import Table
from zoo.findings import Finding

from .cards import CrackSettings
from .likelihood import Likelihood

_OF_THE_FIELD = ("prior", "variation", "kernel", "correlation_length", "terms", "retained_variance")
_LARGEST_MISFIT, _LARGEST_SCATTER, _AT_THE_CLAMP = 0.15, 0.006, 0.04


def check_crack(
    probabilities: np.ndarray, positions: np.ndarray, deepest: float, settings: CrackSettings
) -> list[Finding]:
    """`probabilities` of 0, 1, ... cracks; draws of the position; the probability of a depth at the prior's end."""
    cracked = 1 - probabilities[0]
    text = f"The probability of a crack is {cracked:.1%}, from 50% before the measurements."
    if cracked < 0.95:
        verdict = "The data show no crack" if cracked < 0.25 else "The data do not settle whether there is one"
        blind = "A shallow crack, or one where no measured mode bends the beam, would go unseen."
        return [
            Finding("Crack", "caution", f"{text} {verdict}: position and depth only say where one could be. {blind}")
        ]
    findings = [Finding("Crack", "passed", text)]
    if (span := np.ptp(np.quantile(positions, [0.025, 0.975])) / settings.length) > 0.1:
        text = (
            f"The position's interval spans {span:.0%} of the length, and its mean may lie between two peaks. Read the "
            "report's curve, or add higher modes or mode shapes."
        )
        findings.append(Finding("Position", "caution", text))
    clamps = [x for x, end in zip((0, settings.length), settings.ends, strict=True) if end == "clamped"]
    if any(abs(np.median(positions) - x) < _AT_THE_CLAMP * settings.length for x in clamps):
        findings.append(
            Finding("Position", "caution", "It lies at a clamp, and a clamp that has loosened looks alike.")
        )
    if deepest > 0.2:
        text = "The crack is as deep as the model allows, 80% of the height. Check the mode numbers and the supports."
        findings.append(Finding("Depth", "failed", text))
    return findings


def check_baseline(likelihood: Likelihood, settings: CrackSettings) -> list[Finding]:
    asked = likelihood.damaged & ~likelihood.is_shape
    if not (alone := asked & ~likelihood.paired).any():
        return []
    text = (
        f"{alone.sum()} of the {asked.sum()} frequencies have no baseline. They are compared with the computed beam, "
        f"which may be off by about {settings.model_error:.1%} in each (model_error), and by more in a smooth trend. A "
        f"baseline would cancel both. So shallow cracks go unseen, and a soft clamp or a sensor's mass may pass for a "
        f'crack. Add the same measurements from before the damage, with the specimen "{INTACT}".'
    )
    return [Finding("Baseline", "caution", text)]


def check_intact_beam(likelihood: Likelihood, data: Table) -> list[Finding]:
    """Errors that both states share cancel, but a beam that is far from the model bends elsewhere too."""
    if not (rows := ~likelihood.damaged & ~likelihood.is_shape).any():
        return []
    misfit = np.abs(np.expm1(likelihood.residual - np.median(likelihood.residual[rows]))) * rows
    worst = data.label(int(misfit.argmax()))
    text = f"The intact frequencies lie within {misfit.max():.1%} of a uniform beam's ({worst})."
    if misfit.max() < _LARGEST_MISFIT / 3:
        return [Finding("Intact beam", "passed", text)]
    advice = "That may move the crack. Check the supports, the mode numbers, point_masses and clamp_stiffness."
    return [Finding("Intact beam", "caution" if misfit.max() < _LARGEST_MISFIT else "failed", f"{text} {advice}")]


def check_noise(likelihood: Likelihood, found: dict[str, float]) -> list[Finding]:
    """`found` are the medians of the inferred levels."""
    return [
        Finding(
            "Noise",
            "failed",
            f"The {name.replace('_', ' ')} data fit only with a noise of {level:.1%}, where about {usual:.1%} was "
            "expected. Check the mode numbers, try cracks=2, or state the noise in a column sigma.",
        )
        for (name, level), usual in zip(found.items(), likelihood.usual, strict=True)
        if level > 5 * usual
    ]


def check_scatter(likelihood: Likelihood, scatter: float, settings: CrackSettings) -> list[Finding]:
    """`scatter` is the median of what the frequencies need beyond their sigma."""
    text = f"Neither a crack nor a shift explains the frequencies within their sigma: they are {scatter:.2%} off."
    if likelihood.paired[~likelihood.is_shape].all():
        largest = _LARGEST_SCATTER
    elif scatter < (largest := 5 * settings.model_error):
        return []
    if scatter >= largest:
        advice = "Check the mode numbers, the settings and which state is which, or try cracks=2."
        return [Finding("Noise", "failed", f"{text} {advice}")]
    return [Finding("Noise", "caution", f"{text} The results allow for that scatter.")] * (scatter > 0)


def check_settings(settings: CrackSettings, *, folded: bool) -> list[Finding]:
    texts = []
    if folded:
        text = "The data cannot tell the two ends apart: a crack is as probable at the length minus its position."
        texts.append(("Mirror image", f"{text} Add a mode shape, or a point mass off centre."))
    if settings.height is None or settings.wall_thickness is not None:
        text = "The section is no solid rectangle, so depth is that of a crack which would weaken one equally."
        texts.append(("Depth", f"{text} Its height is {settings.section.height:.3g} m."))
    if settings.clamp_stiffness == "infer":
        texts.append(("Settings", "beam-crack does not infer the clamp. It takes a stiffness of 100 EI / L."))
    if unused := [
        name for name in _OF_THE_FIELD if getattr(settings, name) != CrackSettings.model_fields[name].default
    ]:
        texts.append(("Settings", f"This beam is uniform but for its cracks, so it does not use {', '.join(unused)}."))
    return [Finding(name, "caution", text) for name, text in texts]
