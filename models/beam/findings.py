"""What every model of a beam's modulus says of its level."""

from zoo.findings import Finding
from zoo.model import Draws

OPEN_LEVEL = Finding(
    "Level",
    "caution",
    "Mode shapes do not change when the whole modulus is scaled, so its level here is only the prior's. "
    "Add one measured frequency.",
)


def check_level(draws: Draws, modulus: float) -> list[Finding]:
    """`modulus` (Pa) is the prior's centre."""
    if float(draws["level"].mean().abs()) <= 3.5:
        return []
    text = (
        f"The modulus found is far from the prior's centre of {modulus / 1e9:.4g} GPa, which pulls "
        "on it. Check the units of the dimensions and the data, or change modulus or level_variation."
    )
    return [Finding("Prior", "failed", text)]
