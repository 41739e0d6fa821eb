"""The overall level of a modulus, which frequencies tell and mode shapes do not."""

from torch import Tensor

from zoo.findings import Finding

STEEL = 200e9
"""The modulus in Pa that is assumed where neither the settings nor the data give one."""

OPEN_LEVEL = Finding(
    "Level",
    "caution",
    "Mode shapes do not change when the whole modulus is scaled, so its level here is only the prior's. "
    "Add one measured frequency.",
)


def check_level(level: Tensor, modulus: float) -> list[Finding]:
    """`level` (draws,) is in prior standard deviations from the prior's centre `modulus` (Pa)."""
    if float(level.mean().abs()) <= 3.5:
        return []
    text = (
        f"The modulus found is far from the prior's centre of {modulus / 1e9:.4g} GPa, which pulls "
        "on it. Check the units of the dimensions and the data, or change modulus or level_variation."
    )
    return [Finding("Prior", "failed", text)]
