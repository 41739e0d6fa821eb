"""The checks that every run gets, whatever its algorithm."""

import warnings
from collections.abc import Mapping

import numpy as np

from zoo.data.table import Table
from zoo.findings import Finding, judge
from zoo.model import Predictive
from zoo.posterior import mixing

_R_HAT, _ESS = 1.01, 400
_UNLIKELY = 0.005
_MOST_CHECKED = 300


def check_chains(scalars: Mapping[str, np.ndarray], advice: str) -> tuple[list[Finding], dict[str, float]]:
    """Rank-normalised split R-hat and bulk ESS (Vehtari et al. 2021) of draws (chains, draws)."""
    moving = {name: values for name, values in scalars.items() if np.ptp(values) > 0}
    if not moving:
        return [Finding("Mixing", "failed", f"The chains never moved. {advice}")], {"ess_bulk_min": 1.0}
    names = list(moving)[:_MOST_CHECKED] + list(moving)[_MOST_CHECKED :: max(1, len(moving) // _MOST_CHECKED)]
    values = np.stack([moving[name] for name in names])
    half = values.shape[2] // 2
    # R-hat needs two chains; the halves of a single one serve.
    chains = values if values.shape[1] > 1 else values[:, 0, : 2 * half].reshape(-1, 2, half)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ess = np.nan_to_num(mixing.bulk_ess(values), nan=1.0)
        r_hat = np.nan_to_num(mixing.r_hat(chains), nan=99.0, posinf=99.0)
    agreement = f"The largest R-hat is {r_hat.max():.3f}, for {names[r_hat.argmax()]} (good up to {_R_HAT})."
    size = f"The draws are worth {ess.min():.0f} independent ones or more (good from {_ESS})."
    findings = [
        judge("Mixing", r_hat.max() <= _R_HAT, agreement, f"The chains disagree. {advice}"),
        judge("Effective draws", ess.min() >= _ESS, size, advice),
    ]
    return findings, {"ess_bulk_min": float(ess.min()), "r_hat_max": float(r_hat.max())}


def check_fit(data: Table, predictive: Predictive) -> Finding:
    """Whether the residuals, in their sum of squares and their largest, are like those of repeated measurements.

    The best-fitting quarter of the draws is judged, so that a rough approximation is not blamed on the data.
    """
    mean, sigma, repeat = (one.cpu().numpy() for one in (predictive.mean, predictive.sigma, predictive.repeat))
    with np.errstate(all="ignore"):
        residuals, expected = (
            np.nan_to_num((one - mean) / sigma, posinf=0, neginf=0) for one in (data["value"], repeat)
        )
    best = residuals[np.argsort((residuals**2).sum(1))[: max(1, len(residuals) // 4)]]
    chances = []
    for size in (lambda one: (one**2).sum(1), lambda one: np.abs(one).max(1)):
        reference = np.sort(size(expected))
        chances.append(1 - np.searchsorted(reference, size(best) * (1 - 1e-9)).mean() / len(reference))
    typical = np.abs(np.median(best, 0))
    worst = int(typical.argmax())
    furthest = f"{typical[worst]:.1f} times its noise from the fit ({data.origins[worst]}: {data.label(worst)})"
    if min(chances) >= _UNLIKELY:
        return Finding("Fit to the data", "passed", f"The model explains the data. The furthest lies {furthest}.")
    # A row stands out if it is further than the misfit of all the others would carry their furthest.
    overall = np.sqrt((np.sort(best**2, 1)[:, :-1].sum(1).mean() + 1) / best.shape[1])
    if typical[worst] > overall * np.quantile(np.abs(expected).max(1), 0.95):
        cause = f"one measurement lies {furthest}. Check that row, the settings and the units."
    else:
        cause = (
            f"the measurements lie {np.sqrt((best**2).mean()):.1f} times their noise from the fit (root mean square), "
            f"and no one row is to blame. The furthest lies {furthest}. Check the settings and the units."
        )
    advice = "If the stated noise is too small, raise it or let it be inferred."
    text = f"The fitted model cannot explain the data: {cause} {advice}"
    return Finding("Fit to the data", "failed", text)
