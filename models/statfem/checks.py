"""What can be wrong with a filter's result."""

import numpy as np
from scipy.stats import chi2
from torch import Tensor

from zoo.findings import Finding, judge
from zoo.statespace.belief import Rows

from .filter import Filter

_UNLIKELY = 0.001
# With long records, departures smaller than these are significant and yet harmless.
_SIZE_SLACK, _CORRELATION_SLACK = 1.2, 0.2
_FIRST_ORDER_LIMIT = 0.15
_LEAST_RETAINED = 0.9


def check_innovations(innovations: np.ndarray, rows: Rows) -> Finding:
    """Whitened innovations should be independent and standard normal."""
    count, size = len(innovations), float(np.mean(innovations**2))
    low, high = chi2.ppf([_UNLIKELY, 1 - _UNLIKELY], count) / count
    low, high = min(low, 1 / _SIZE_SLACK), max(high, _SIZE_SLACK)
    order = np.lexsort((rows.time, rows.sensor))
    pairs = (innovations[order][1:] * innovations[order][:-1])[np.diff(rows.sensor[order]) == 0]
    correlation = float(pairs.sum() / (max(len(pairs), 1) * size + 1e-300))
    measured = (
        f"The errors of the filter's forecasts have {size:.2f} times the variance that it expects (consistent from "
        f"{low:.2f} to {high:.2f}), and a correlation of {correlation:.2f} from one time to the next."
    )
    if not size <= high:
        advice = (
            "The bands are too narrow. Leave out sigma and sigma_f so that they are inferred, or check the settings."
        )
        return Finding("Innovations", "failed", f"They are not consistent. {measured} {advice}")
    if size < low or abs(correlation) > max(_CORRELATION_SLACK, 3.3 / max(len(pairs), 1) ** 0.5):
        advice = "The bands may be off. Check sigma and damping_ratio; a band-pass filtered record also does this."
        return Finding("Innovations", "caution", f"They are not quite consistent. {measured} {advice}")
    return Finding("Innovations", "passed", f"They are consistent. {measured}")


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
