"""What the cards of all models of a structure report."""

from .settings import CONSTANTS


def _constant(name: str) -> tuple[str, str]:
    kinds = " or ".join(kind for kind, names in CONSTANTS.items() if name in names)
    return "" if name.startswith("poisson") else "Pa", f"of a material that is {kinds}"


RESULTS = {
    "mean_modulus": ("Pa", "Young's modulus, averaged over the body"),
    "poisson": ("", "Poisson's ratio"),
    "shear_modulus": ("Pa", "the shear modulus, averaged over the body"),
    **{name: _constant(name) for names in CONSTANTS.values() for name in names},
    "stiffness_factor[NAME]": ("", "a region's stiffness over the nominal one, or over the mean if none was given"),
    "spring_stiffness[NAME]": ("N/m", "of the springs on a boundary"),
    "modulus": ("Pa", "the field of Young's modulus, along x if the material is not isotropic"),
    "xi": ("", "the coefficients of the field's expansion"),
}
