"""What only this model can tell about a run."""

import numpy as np
import torch
from torch import Tensor

from zoo.data.table import Table
from zoo.findings import Finding, judge
from zoo.model import Draws
from zoo_models.defect.physics.plate_modes import PlateModes

from .boxes import Boxes
from .cards import INTACT
from .likelihood import Likelihood, is_intact, keys
from .parts import local_coordinates
from .specimen import Region

# Noise alone gains a few nats from the best of thousands of trial defects.
_DETECTED = 12.0
_MISMATCH, _HOPELESS = 0.5, 0.9
_SETUP = "Check source, force, burst_frequency, cycles and the material, and that the burst starts at t = 0."


def require_waves_like_the_model(rows: Table, likelihood: Likelihood) -> None:
    cause = f"the velocities bear no likeness to those computed for this plate. {_SETUP}"
    rows.refuse((rows["quantity"] == "velocity") & (likelihood.mismatch > _HOPELESS), cause)


def intact_waves(likelihood: Likelihood) -> list[Finding]:
    if "velocity" not in likelihood.misfits:
        return []
    measured = f"The intact plate's computed waveforms differ from the data by {likelihood.mismatch:.0%}."
    return [judge("Waveforms", likelihood.mismatch < _MISMATCH, measured, f"About 20% is usual. {_SETUP}")]


def baselines(data: Table, rows: Table, likelihood: Likelihood) -> list[Finding]:
    findings = []
    if unpaired := int((~likelihood.paired).sum()):
        text = (
            f"{unpaired} of {len(rows)} rows have no baseline, so any flaw in the model of the intact plate can pass "
            f'for a defect. Add the same measurements from before the damage, with the specimen "{INTACT}".'
        )
        findings.append(Finding("Baseline", "caution", text))
    if (blank := rows["specimen"] == "").any() and not blank.all():
        text = (
            f"{blank.sum()} rows name no specimen and count as measured with the defect. The first is "
            f"{rows.origins[blank.argmax()]}. If a name stands only on the first of its rows, write it in all."
        )
        findings.append(Finding("Baseline", "caution", text))
    if (unused := is_intact(data) & ~np.isin(keys(data), keys(rows))).any():
        text = (
            f"{unused.sum()} baseline rows are not used, because no other row has the same mode, or the same "
            f"position and time. The first is {data.origins[unused.argmax()]}."
        )
        findings.append(Finding("Baseline", "caution", text))
    return findings


def detection(likelihood: Likelihood, changes: Tensor, modal: np.ndarray) -> Finding:
    """Whether the best of `changes` (draws, rows) beats no change at all: in the waves, if there are any."""
    best = changes[likelihood(changes).argmax()]
    without = best * best.new_tensor(modal & ~modal.all())
    gain = float(likelihood(best) - likelihood(without))
    source = "frequencies" if modal.all() else "waves"
    measured = f"A defect explains the {source} better than none by {gain:.1f} in log likelihood."
    if gain > _DETECTED:
        return Finding("Detection", "passed", measured, {"detection": gain})
    if modal.all():
        text = f"{measured} That is no clear sign of one, and the model assumes that there is one."
        return Finding("Detection", "caution", text, {"detection": gain})
    text = (
        f"{measured} That is too little to single out a position, so those shown are only some of the possible ones. "
        "The plate may be intact. Add receivers or a baseline, or run the frequencies alone."
    )
    return Finding("Detection", "failed", text, {"detection": gain})


def prior_limits(region: Region, defects: Tensor) -> list[Finding]:
    low, high = region.defect(torch.stack([torch.zeros_like(defects[0]), torch.ones_like(defects[0])]))
    gaps = torch.minimum(defects - low, high - defects).median(0).values
    advice = {
        "x": "Lower the upper end of diameters, half of which is the margin.",
        "y": "Lower the upper end of diameters, half of which is the margin.",
        "diameter": "Widen diameters.",
        "depth": "Widen depths.",
    }
    # A posterior that is cut off at a limit falls away from it like an exponential, or as half a bell at most.
    pressed = (gaps < 1.0 * defects.std(0, correction=0)) & (gaps < 0.02 * (high - low))
    return [
        Finding("Prior", "caution", f"The defect's {name} presses against the end of its prior's range. {text}")
        for (name, text), one in zip(advice.items(), pressed.tolist(), strict=True)
        if one
    ]


def crossings(modes: PlateModes, defects: Tensor) -> list[Finding]:
    crossed = ~torch.isclose(modes.tracked(defects)[0], modes(defects), rtol=1e-9)
    if crossed.any(1).double().mean() < 0.05:
        return []
    text = (
        f"The defect may have changed the order of the modes, from mode {int(crossed.any(0).int().argmax()) + 1}. "
        "Check that each specimen's modes are numbered by rising frequency, not by their shapes."
    )
    return [Finding("Mode order", "caution", text)]


def images(region: Region) -> Finding:
    text = (
        f"Frequencies cannot tell the {region.images} mirror images of a defect apart, so the means of x and y lie "
        "between them: read the map. Waveforms or arrival times single out one."
    )
    return Finding("Mirror images", "caution", text)


def table(errors: Tensor) -> Finding:
    """`errors` are those of the tabulated log likelihood at some draws. Only their scatter moves the posterior."""
    error = float(errors.std() if len(errors) > 1 else errors.abs().max())
    measured = f"The table of the waves has an error of {error:.2g} in the log likelihood."
    if error < 0.3:
        return Finding("Table", "passed", measured)
    advice = (
        "The position holds, but its uncertainty is rough. Waveforms are smoother in the defect than arrival times."
    )
    if error < 2:
        return Finding("Table", "caution", f"{measured} {advice}")
    return Finding(
        "Table", "failed", f"{measured} The waves leave too wide a region open: add receivers or a baseline."
    )


def positions(boxes: Boxes, draws: Draws) -> list[Finding]:
    local, box = local_coordinates(draws["local"]), draws["box"]
    faces = ((local < -0.95) & (box @ boxes.low > 0)) | ((local > 0.95) & (box @ boxes.high < 1))
    share = float(faces.any(1).double().mean())
    measured = f"{share:.1%} of the draws lie at the edge of the region that the search left open."
    findings = [
        judge("Search", share < 0.01, measured, "The posterior goes on beyond it: add receivers or a baseline.")
    ]
    shares = box.mean(0).sort(descending=True).values
    if (shares > 0.02).sum() > 1:
        listed = " and ".join(f"{one:.0%}" for one in shares[shares > 0.02].tolist())
        text = (
            f"Separate defects fit the data, with {listed} of the probability. The mean may lie between: read the map."
        )
        findings.append(Finding("Places", "caution", text))
    return findings
