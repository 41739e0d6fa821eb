"""Whether there is damage, and whether a loss of stiffness explains what changed."""

import numpy as np

from zoo.findings import Finding

from .baseline import Baseline
from .changes import SCORES, Changes
from .places import Places

_FOUND, _LARGE_MISFIT, _GROSS_MISFIT = 0.95, 0.08, 0.2
# Of an inferred error, in standard deviations of its prior.
_UNUSUAL, _IMPLAUSIBLE = 1.6, 2.3


def check_rival(places: Places) -> list[Finding]:
    """A small spot may hardly show as a loss of its whole region, or show as one of another."""
    if places.rival is None or places.rival.posterior.log_evidence - places.posterior.log_evidence < np.log(20):
        return []
    text = (
        "A local loss explains the changes far better than one of whole regions, most probably "
        f"{places.rival.ranked()[0][0]}. Run again with regions = [], which seeks a spot."
    )
    return [Finding("Spot", "caution" if places.posterior.probability >= _FOUND else "failed", text)]


def check_damage(places: Places) -> list[Finding]:
    probability = places.posterior.probability
    text = f"The probability of damage is {probability:.1%}, from 50% before the measurements."
    if probability >= _FOUND:
        return [Finding("Damage", "passed", text), places.check()]
    verdict = "The data show none" if probability < 0.5 else "The data do not settle whether there is any"
    blind = "A small loss, or one where no measured mode strains the structure, would go unseen."
    return [Finding("Damage", "caution", f"{text} {verdict}: places and losses only say where it could be. {blind}")]


def check_explained(places: Places, changes: Changes, shift: float) -> list[Finding]:
    """Both errors are inferred, so changes that no damage explains would otherwise pass with wide ones."""
    weights = places.posterior.of_errors()
    scores = weights.sum(1) @ SCORES, weights.sum(0) @ SCORES
    model_error, noise = weights.sum(1) @ changes.model_errors, weights.sum(0) @ changes.noises
    text = f"Beyond their sigma, the frequencies' changes scatter by {noise:.2%}"
    text += f", and by {model_error:.0%} of the damage's effect." if places.posterior.probability > 0.5 else "."
    advice = (
        "A loss of stiffness in so few places does not explain that. Check the mode numbers, and whether masses, "
        "supports or the temperature changed too. If that much scatter is usual, raise noise."
    )
    findings = [Finding("Changes", "passed", text)]
    if max(scores) > _UNUSUAL:
        findings = [Finding("Changes", "failed" if max(scores) > _IMPLAUSIBLE else "caution", f"{text} {advice}")]
    if (rise := changes.measured - 3 * np.sqrt(changes.stated)).max() > 3 * changes.shift:
        text = (
            f"The frequency of mode {changes.modes[rise.argmax()] + 1} rose by {changes.measured[rise.argmax()]:.1%}, "
            "which no loss of stiffness can do. Check which state is the intact one, and the mode numbers."
        )
        findings.append(Finding("Changes", "failed", text))
    elif abs(shift) > 2.5 * changes.shift:
        text = (
            f"All frequencies moved alike by {shift:+.1%}, which is not counted as damage. Check for added mass or a "
            "change of temperature, and raise shift if that much is usual."
        )
        findings.append(Finding("Changes", "failed" if abs(shift) > 4 * changes.shift else "caution", text))
    return findings


def check_baseline(baseline: Baseline, changes: Changes) -> list[Finding]:
    misfit = float(baseline.misfit.abs().max())
    text = f"Apart from a common factor, the intact frequencies lie within {misfit:.1%} of the model's."
    if misfit < _LARGE_MISFIT:
        findings = [Finding("Intact structure", "passed", text)]
    else:
        text += " That may move the damage. Check the geometry, the supports and the mode numbers."
        findings = [Finding("Intact structure", "caution" if misfit < _GROSS_MISFIT else "failed", text)]
    unused = [
        f"{data['value'][row]:.6g} Hz ({data.origins[row]})"
        for state in (baseline.before, baseline.after)
        for data in [state.measured.data.take(~state.measured.is_shape)]
        for row in np.flatnonzero(~np.isin(state.frequencies, changes.modes))
    ]
    notes = []
    if unused:
        listed = "; ".join(unused[:5]) + (f"; and {len(unused) - 5} more" if len(unused) > 5 else "")
        notes.append(f"These frequencies have no sure partner in the other state, and were left out: {listed}.")
    shaped = {*baseline.before.shapes, *baseline.after.shapes}
    if shaped - {one.mode for one in changes.shapes}:
        notes.append(
            f"Only {len(changes.shapes)} shape(s) are compared. One needs three sensors that both states have, and a "
            "mode that is not close to another."
        )
    return [*findings, *(Finding("Pairing", "caution", one) for one in notes)]
