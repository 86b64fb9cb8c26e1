"""The true results of the cases in `cases/accuracy/`, by their names and the summary's keys."""

from math import cos, cosh, erf, erfc, exp, hypot, log, pi, sin, sinh, sqrt, tanh

import numpy as np
from scipy.optimize import brentq
from scipy.special import ellipk


def weir():
    m = tanh(pi / 4) ** 2
    return {"flow.boundary_flux.down": ellipk(1 - m) / (2 * ellipk(m))}


def island():
    image = 100**2 / 43
    ratio = hypot(55 - 43, 20) / hypot(55 - image, 20) * 100 / 43
    return {"probes.near.pressure": log(ratio) / (2 * pi)}


def column():
    def front(t):
        width = 2 * sqrt(0.5 * t)
        return (erfc((47 - t) / width) + exp(47 / 0.5) * erfc((47 + t) / width)) / 2

    return {
        "probes.well.concentration": front(45),
        "transport.breakthrough.probe.well.arrival": brentq(lambda t: front(t) - 0.1, 1, 45),
    }


def aquitard():
    return {
        "probes.piezometer.pressure": -10 * erfc(1 / (2 * sqrt(0.1))),
        "flow.boundary_flux.bottom": 20 * 1e-5 * 10 / sqrt(pi * 0.1),
    }


def lake():
    """The stream function is f(y) sin(kx), with f = (a + b y) cosh(ky) + (c + d y) sinh(ky).

    On the bed the shear u_y is zero, and the normal stress p - v_y is the ground's pressure, which
    is -v / (K k tanh k). In the lake, p = -(f''' - k² f') cos(kx) / k and v = -k f cos(kx).
    """
    k = pi
    f, f1 = np.array([1, 0, 0, 0]), np.array([0, 1, k, 0])
    f2, f3 = np.array([k**2, 0, 0, 2 * k]), np.array([0, 3 * k**2, k**3, 0])
    stress = -(f3 - k**2 * f1) / k + k * f1 - f / (0.01 * tanh(k))
    top = [cosh(k), cosh(k), sinh(k), sinh(k)]
    slope = [k * sinh(k), cosh(k) + k * sinh(k), k * cosh(k), sinh(k) + k * cosh(k)]
    a = np.linalg.solve([f2, stress, top, slope], [0, 0, 0, 1])[0]
    return {"flow.exchange.lake.ground": abs(a)}


def spill():
    def c(t):
        return exp(-((25 - t) ** 2) / (2 * t) - 1 / (0.4 * t)) / (pi * t * sqrt(0.05))

    peak_time = sqrt(1 + 25**2 + 5) - 1
    arrival, end = (brentq(lambda t: c(t) - 0.02, *span) for span in ((1, 24), (25, 40)))
    curve = {"peak": c(peak_time), "peak_time": peak_time}
    curve |= {"arrival": arrival, "time_above": end - arrival}
    true = {f"transport.breakthrough.probe.well.{key}": value for key, value in curve.items()}
    return true | {"transport.breakthrough.probe.aside.arrival": None}


def corner():
    odd = np.arange(1, 200, 2)
    left = (8 / (odd * pi) ** 2 * np.exp(-((odd * pi / 2) ** 2) * 0.03)).sum()
    return {"transport.mass": 1 - left**3}


TRUE = {
    "weir": weir(),
    "plume": {"probes.axis.concentration": erf(1 / 8)},
    "checkers": {"flow.boundary_flux.right": 5},
    "island": island(),
    "lens": {"probes.inside.pressure": 1 / 11},
    "column": column(),
    "aquitard": aquitard(),
    "dam": {"flow.boundary_flux.right": 7.5e-5, "probes.middle.water_table": 8.919385},
    "bank": {"flow.level.lake": exp(0.01) * erfc(0.1)},
    "lake": lake(),
    "chain": {
        "probes.well.parent": exp(-4.5),
        "probes.well.daughter": 0.5 / 0.45 * (exp(-0.45) - exp(-4.5)),
    },
    "sink": {"probes.near.pressure": -1 / (4 * pi * 0.3)},
    "site": {"probes.near.head": 20 + 50 / (20 * pi) * log(30)},
    "spill": spill(),
    "corner": corner(),
    "capture": {"pathlines.drop.median": -0.25 * (-1 + log(cos(1.5) + sin(1.5) / 1.5))},
}
