"""What can be wrong with a filter's result."""

import numpy as np
from scipy.stats import chi2
from torch import Tensor

from zoo.card import Card
from zoo.findings import Finding, judge

from .filter import Filter
from .offsets import FEWEST_ROWS, MOST_SENSORS
from .whiteness import Mode, colours

_UNLIKELY = 0.001
# With long records, departures smaller than these are significant and yet harmless.
_SIZE_SLACK, _CORRELATION_SLACK = 1.2, 0.2
_STRONG = 0.3
_FIRST_ORDER_LIMIT = 0.15
_LEAST_RETAINED = 0.9
_LISTED = 4
# Of its peak: a force record that ends above this did not end because the force did.
_CUT_OFF = 0.1


def check_innovations(innovations: np.ndarray, filter: Filter, mode: Mode | None, carried_on: bool) -> Finding:
    """Whitened innovations should be independent and standard normal."""
    count, size = len(innovations), float(np.mean(innovations**2))
    low, high = chi2.ppf([_UNLIKELY, 1 - _UNLIKELY], count) / count
    low, high = min(low, 1 / _SIZE_SLACK), max(high, _SIZE_SLACK)
    found = colours(filter.rows, innovations, mode)
    worst = max(found, key=lambda one: (one.harmful and one.correlated(_STRONG), abs(one.correlation) * one.count**0.5))
    where = ""
    if worst.sensor is not None and len(found) > 1:
        quantity, position, note = list(filter.bank.keys)[worst.sensor]
        where = " ".join(part for part in (" in the", quantity, filter.bank.where(position), note) if part)
    measured = (
        f"The errors of the filter's forecasts have {size:.2f} times the variance that it expects (consistent from "
        f"{low:.2f} to {high:.2f}), and a correlation of {worst.correlation:.2f} with those {worst.lag} "
        f"sample{'s' * (worst.lag > 1)} before{where}."
    )
    if not size <= high:
        advice = (
            "The bands are too narrow. Leave out sigma and sigma_f so that they are inferred, or check the settings."
        )
        return Finding("Innovations", "failed", f"They are not consistent. {measured} {advice}")
    if worst.harmful and worst.correlated(_STRONG):
        advice = "The record holds something that the model lacks, which biases the stiffness. Check the load, "
        advice += "the prior's centre and damping_ratio. "
        advice += "Cut the record to one mode with data.band. " * (not filter.case.axes)
        advice += "If the record was filtered, thin it with data.every. "
        advice += "Set offsets=auto. " * (filter.settings.offsets == "none")
        advice += "After zoo finetune, try kalman.recalibrate=true." * carried_on
        return Finding("Innovations", "failed", f"They are strongly correlated. {measured} {advice}".strip())
    if any(one.harmful for one in found):
        advice = "The bands may be too narrow. Check damping_ratio, and the load."
    elif mode and worst.correlated(_CORRELATION_SLACK):
        advice = (
            "That does not reach the frequencies from which the stiffness is found. Another mode, a hum, a filter or a "
            "wrong damping_ratio does this."
        )
    elif size < low or worst.correlated(_CORRELATION_SLACK):
        advice = "The bands may be off. Check sigma and damping_ratio; a band-pass filtered record also does this."
    else:
        return Finding("Innovations", "passed", f"They are consistent. {measured}")
    return Finding("Innovations", "caution", f"They are not quite consistent. {measured} {advice}")


def check_setup(filter: Filter, unstated: list[str]) -> list[Finding]:
    settings, findings = filter.settings, []
    unset = [name for name in unstated if not (name.startswith("force") and (len(filter.forces) or not settings.force))]
    if unset:
        values = ", ".join(f"{name} = {getattr(settings, name):g}" for name in unset)
        text = f"These were not given and are the paper's: {values}. If your specimen differs, set them."
        findings.append(Finding("Specimen", "caution", text))
    if not settings.update_material:
        text = "The material was kept at the prior's centre, so its band here is only the prior's."
        findings.append(Finding("Fixed material", "caution", text))
    elif settings.variation > _FIRST_ORDER_LIMIT and not filter.members:
        text = f"At variation = {settings.variation:g} first order can be overconfident. Compare --inference enkf."
        findings.append(Finding("First order", "caution", text))
    if (retained := filter.case.retained()) < 1:
        text = f"At rank {filter.case.rank} the filter holds about {retained:.1%} of the material's prior variance."
        advice = "The band is too narrow: raise rank." if retained < _LEAST_RETAINED else "Compare twice the rank."
        findings.append(Finding("Low rank", "failed" if retained < _LEAST_RETAINED else "caution", f"{text} {advice}"))
    return findings


def check_material(kappa: Tensor, prior_root: Tensor) -> Finding:
    furthest = float((kappa.abs() / prior_root.norm(dim=1)).max())
    measured = f"The stiffness found lies at most {furthest:.1f} prior standard deviations from the prior's centre."
    return judge(
        "Prior", furthest < 4.5, measured, "The filter may have lost track. Check units, and move the prior's centre."
    )


def check_offsets(card: Card, filter: Filter, b: Tensor, screened: bool) -> list[Finding]:
    """`b` are the means of the offsets' terms."""
    offsets, settings = filter.offsets, filter.settings
    if not len(offsets):
        sensors = int((np.bincount(filter.rows.sensor) >= FEWEST_ROWS).sum())
        if settings.offsets != "none" and sensors > MOST_SENSORS:
            text = (
                f"Offsets are inferred for up to {MOST_SENSORS} sensors, and there are {sensors}. Take them off the "
                "records yourself, and set offsets=none."
            )
            return [Finding("Offsets", "caution", text)]
        return [Finding("Offsets", "passed", "No sensor shows an offset or a drift.")] if screened and sensors else []
    pairs = zip(filter.offset_names(), offsets.centre + offsets.scale * b.cpu().numpy(), strict=True)
    terms = [f"{name} = {size:.4g} {card.unit(name.partition('[')[0])}".rstrip() for name, size in pairs]
    more = f" and {len(terms) - _LISTED} more" if len(terms) > _LISTED else ""
    text = "What sensors add to the motion was inferred, and predictions leave it out: "
    text += f"{', '.join(terms[:_LISTED])}{more}."
    if settings.offsets == "all":
        return [Finding("Offsets", "passed", text)]
    advice = "If the structure truly moved so, set offsets=none and check the load and the prior's centre."
    return [Finding("Offsets", "caution", f"{text} {advice}")]


def check_clock(filter: Filter) -> list[Finding]:
    findings = []
    if moved := int(np.count_nonzero(filter.rounding)):
        text = (
            f"The times of {moved} rows are those of even sampling, rounded. The even times were used, which differ by "
            f"up to {filter.rounding.max():.2g} s."
        )
        findings.append(Finding("Times", "passed", text))
    if filter.origin.time and not filter.decays and filter.settings.start_time is None:
        text = (
            f"The clock did not start with the test, so the structure is taken to be at rest at "
            f"t = {filter.origin.time:.15g} s. If it was moving by then, give an earlier start_time."
        )
        findings.append(Finding("Start", "caution", text))
    return findings


def correction(exact: tuple[Tensor, Tensor], first_order: tuple[Tensor, Tensor]) -> Finding:
    """Each is κ's mean and a root of its variance."""
    shift = float((first_order[0] - exact[0]).abs() / exact[1])
    text = (
        f"The filter's first-order estimate of the stiffness is off by {shift:.1f} sd, so the exact one is reported. "
        "The report's histories and zoo predict keep the first. A wrong damping_ratio is the usual cause."
    )
    return Finding("Linearisation", "caution", text)


def check_force(filter: Filter) -> list[Finding]:
    """What the model makes of a measured force, where its rows may mean something else."""
    forces, case, texts = filter.forces, filter.case, []
    if not len(forces):
        return []
    times, size = forces["t"], np.abs(forces["value"])
    step = np.ptp(times) / (len(times) - 1)
    ends = {
        "before": (times.argmin(), times.min() - filter.origin.time),
        "after": (times.argmax(), filter.rows.time.max() - times.max()),
    }
    for side, (row, gap) in ends.items():
        if gap > 2 * step and size[row] > _CUT_OFF * size.max():
            texts.append(
                f"The force is taken to be zero {side} its record, though it is {forces['value'][row]:.3g} at "
                f"t = {times[row]:.15g} s. If it went on, give it for the whole time."
            )
    if case.axes:
        positions = forces.frame[list(case.axes)].dropna().drop_duplicates().to_numpy()
        if not all(case.is_loaded(tuple(one)) for one in positions):
            texts.append("The position in the force rows is not used: the force acts where the model has its load.")
    return [Finding("Force", "caution", text) for text in texts]
