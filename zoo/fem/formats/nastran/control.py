"""Which supports a Nastran deck's case control selects."""

import re

from ..source import Line, integer, unsupported
from .cards import Row, words

# Titles, output, and the choices of solvers and of loads, which an analysis of normal modes ignores.
_HARMLESS = words(
    """TITLE SUBTITLE LABEL ECHO ECHOON ECHOOFF LINE MAXLINES PAGE SET DISPLACEMENT VECTOR SVECTOR SDISPLACEMENT
    VELOCITY ACCELERATION STRESS ELSTRESS STRAIN FORCE ELFORCE SPCFORCES MPCFORCES GPFORCE GPSTRESS OLOAD ESE EKE EDE
    GPKE MEFFMASS WEIGHTCHECK GROUNDCHECK ELSUM ELSDCON GPSDCON STRFIELD MODES RESVEC AUTOSPC ANALYSIS METHOD SMETHOD
    LOAD DLOAD FREQUENCY OFREQUENCY OTIME TSTEP SDAMPING SUPORT1 SEALL SUPER SPC SUBCASE OUTPUT"""
)
_MEANING = {
    "MPC": "a constraint between nodes",
    "STATSUB": "a preload",
    "NLPARM": "a nonlinear analysis",
    "NSM": "non-structural mass",
    "TEMPERATURE": "a temperature",
    "BCONTACT": "contact",
    "BCSET": "contact",
    "BGSET": "glued contact",
}


def _spelled_out(word: str) -> str:
    """Four letters of a command are enough."""
    known = [*_HARMLESS, *_MEANING]
    return word if word in known or len(word) < 4 else next((one for one in known if one.startswith(word)), word)


def read_control(rows: list[Row]) -> tuple[tuple[int, Line] | None, list[Row]]:
    """The set of supports of the first subcase with a METHOD, or else of the first one; and the lines of PARAM."""
    subcases: list[dict[str, Row]] = [{}]
    parameters, continued, plotting = [], False, False
    for line, where in rows:
        word = _spelled_out(re.split(r"[\s=(,]", line.strip(), maxsplit=1)[0])
        skipped = continued or plotting
        continued = line.endswith(",") and word not in ("TITLE", "SUBTITLE", "LABEL", "PARAM")
        if skipped:
            continue
        if word == "PARAM":
            parameters.append((line, where))
        elif word not in _HARMLESS:
            raise unsupported(where, f"{_MEANING[word]} ({word})" if word in _MEANING else f"the command {word[:20]}")
        elif word == "SUBCASE":
            subcases.append({})
        else:
            subcases[-1][word] = line.rpartition("=")[2], where
            plotting = word == "OUTPUT" and "(" in line  # the rest is for the plotter
    common, *own = subcases
    chosen = common | next((one for one in own if "METHOD" in one), own[0] if own else {})
    return ((integer(*chosen["SPC"]), chosen["SPC"][1]) if "SPC" in chosen else None), parameters
