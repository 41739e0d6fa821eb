"""The expected factors come from the units' definitions, not from Pint."""

import math

import pytest

from zoo import InputError
from zoo.units import factor, parse_amount, si_unit

G, LB, INCH, FT = 9.80665, 0.45359237, 0.0254, 0.3048
LBF = LB * G
ANY_CASE = {
    "kg": {"kg|kgs": 1, "g|gr|gm|gms|grams": 1e-3, "t|tonne|mt|metric tons|N*s^2/mm": 1e3, "lb|lbs|lbm": LB}
    | {"oz": LB / 16, "slug": LBF / FT, "slinch|snail|lb-s2/in": LBF / INCH, "short ton": 2000 * LB},
    "kg/m^3": {"kg/m3|kg/m³|kg m-3|kg.m-3|kg·m⁻³|kgm-3|kg/cu.m|kg per cubic meter": 1, "kN/m3": 1e3 / G}
    | {"g/cc|gr/cm3|g/ccm|g/ml|kg/l|kg/dm3|t/m3|ton/m3|g cm^-3": 1e3, "ton/mm^3|tonne/mm3|t/mm³|N s2/mm4": 1e12}
    | {"pcf|lb/ft3|lbs/cu.ft": LB / FT**3, "pci|lbm/in3": LB / INCH**3, "lbf*s^2/in^4|lb-s2/in4": LBF / INCH**4},
    "N": {"N|newtons": 1, "kN": 1e3, "daN": 10, "kg|kgf|kp|kg-f": G, "lb|lbs|lbf|pound-force": LBF, "t|tf": 1e3 * G}
    | {"kip|kips|klbf": 1e3 * LBF, "gf": G / 1e3},
    "Pa": {"Pa|N/m2": 1, "MPa|N/mm2|N/mm²|Nmm-2|N/sq.mm": 1e6, "GPa|kN/mm2": 1e9, "kPa|kN/m2": 1e3, "bar": 1e5}
    | {"psi|lb/in2|lbs/sq in": LBF / INCH**2, "ksi|kpsi": 1e3 * LBF / INCH**2, "Msi|Mpsi": 1e6 * LBF / INCH**2}
    | {"psf": LBF / FT**2, "kg/cm2|kgf/cm2|kp/cm2|ksc": 1e4 * G, "t/m2|ton/m2": 1e3 * G, "daN/mm2": 1e7},
    "Hz": {"Hz|hertz|cps|c/s|cycles/sec|1/s|s-1|rev/s": 1, "kHz": 1e3, "rpm|cpm|rev/min|1/min": 1 / 60}
    | {"rad/s|rad/sec": 0.5 / math.pi},
    "m": {"m|metres": 1, "mm": 1e-3, "cm": 0.01, "um|microns": 1e-6, "mil|mils|thou": INCH / 1e3, "ft|feet|'": FT}
    | {'in|in.|inches|"': INCH},
    "m/s^2": {"m/s2|m/s²|m/s/s|m/sec^2|ms-2|m s^-2|N/kg": 1, "g|gs|g's": G, "mg": G / 1e3, "gal|cm/s2": 0.01}
    | {"in/s2|ips2": INCH, "mm/s2": 1e-3},
    "N*m": {"Nm|N-m|N.m|N m": 1, "kNm": 1e3, "Nmm": 1e-3, "lb-ft|ft-lbs|ftlb": LBF * FT, "in-lb": LBF * INCH},
    "s": {"s|sec|secs": 1, "ms|msec": 1e-3, "us": 1e-6, "min": 60},
    "": {"%": 0.01, "ue|microstrain|um/m": 1e-6, "-|strain|mm/mm": 1},
}


@pytest.mark.parametrize("target", ANY_CASE)
def test_what_engineers_write_is_read_as_they_mean_it_in_any_letter_case(target):
    for spellings, expected in ANY_CASE[target].items():
        for unit in spellings.split("|"):
            for cased in (unit, unit.lower(), unit.upper(), unit.title()):
                assert factor(cased, target) == pytest.approx(expected, rel=1e-9), cased


@pytest.mark.parametrize(
    ("text", "target", "expected"),
    [
        ("7.85e-9 ton/mm^3", "kg/m^3", 7850),
        ("2.7 Mg/m3", "kg/m^3", 2700),
        ("8.9 mg", "kg", 8.9e-6),
        ("2 MN", "N", 2e6),
        ("2 mN", "N", 2e-3),
        ("2 Mhz", "Hz", 2e6),
        ("2 mHz", "Hz", 2e-3),
        ("50 1/s", "Hz", 50),
        ('2"', "m", 0.0508),
        ("3 µε", "", 3e-6),
        ("3 μm", "m", 3e-6),
        ("1 Hz", "rad/s", 2 * math.pi),
    ],
)
def test_an_amount_has_its_value(text, target, expected):
    assert parse_amount(text, target) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("unit", "target", "readings"),
    [
        ("ton", "kg", r"\(1000 kg\) or short_ton \(907.185 kg\)"),
        ("Tons", "N", r"9806.65 N.*8896.44 N"),
        ("ton/ft3", "kg/m^3", "metric_ton.* or "),
        ("mn", "N", "millinewton.*meganewton"),
        ("mhz", "Hz", "millihertz.*megahertz"),
        ("mPa", "Pa", "megapascal.*millipascal"),
        ("MG", "kg", "milligram.*megagram"),
        ("mg/m3", "kg/m^3", "milligram.*megagram"),
        ("grad", "rad", "degree.*grade"),
    ],
)
def test_a_unit_with_two_readings_is_refused_with_both(unit, target, readings):
    with pytest.raises(InputError, match=f"ambiguous.*{readings}"):
        factor(unit, target)


@pytest.mark.parametrize(("unit", "target"), [("g", "N"), ("Nm", "m"), ("degC", "K"), ("dB", ""), ("V", "m/s^2")])
def test_a_unit_that_no_factor_converts_is_refused(unit, target):
    with pytest.raises(InputError, match="cannot be converted"):
        factor(unit, target)


def test_a_property_of_any_name_takes_a_units_first_meaning():
    assert [si_unit(unit) for unit in ("g", "kg", "nm", "Nm", "kg/cm2")] == ["kg", "kg", "m", "N*m", None]
