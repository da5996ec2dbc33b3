"""Fit the coefficients in `mlpaper/_compiler/coefficients.py`, and write that file.

Each function is a ratio of polynomials fitted at Chebyshev points in 50-digit arithmetic, by
least squares on the relative error, reweighted until the denominator settles.
"""

from collections.abc import Callable
from pathlib import Path

import mpmath as mp

mp.mp.dps = 50
TARGET = Path(__file__).parents[1] / "mlpaper" / "_compiler" / "coefficients.py"


def fit(
    function: Callable[[mp.mpf], mp.mpf], low: float, high: float, above: int, below: int
) -> tuple[list[mp.mpf], list[mp.mpf], mp.mpf]:
    """Numerator, denominator (constant term first) and the largest relative error."""
    count = 6 * (above + below) + 20
    points = [
        low + (high - low) * (1 - mp.cos(mp.pi * (k + 0.5) / count)) / 2 for k in range(count)
    ]
    values = [function(x) for x in points]
    denominator = [mp.mpf(1)]
    for _ in range(6 if below else 1):
        rows, right = [], []
        for x, y in zip(points, values, strict=True):
            weight = 1 / (y * evaluate(denominator, x))
            rows.append(
                [weight * x**k for k in range(above + 1)]
                + [-weight * y * x**k for k in range(1, below + 1)]
            )
            right.append(weight * y)
        solution = list(mp.qr_solve(mp.matrix(rows), mp.matrix(right))[0])
        numerator, denominator = solution[: above + 1], [mp.mpf(1), *solution[above + 1 :]]
    error = max(
        abs(evaluate(numerator, x) / evaluate(denominator, x) / y - 1)
        for x, y in zip(points, values, strict=True)
    )
    return numerator, denominator, error


def evaluate(coefficients: list[mp.mpf], x: mp.mpf) -> mp.mpf:
    return mp.fsum(c * x**k for k, c in enumerate(coefficients))


def quantile(w: mp.mpf) -> mp.mpf:
    """|z| at the tail probability p for which w = -log(4p(1 - p))."""
    log_p = -w - mp.log(2 * (1 + mp.sqrt(-mp.expm1(-w))))
    return mp.findroot(lambda z: mp.log(mp.ncdf(-z)) - log_p, mp.sqrt(2 * w))


FITS = {
    "LOG": (
        "log((1 + s) / (1 - s)) / s in s², for |s| ≤ 3 - √8",
        (lambda t: 2 * mp.atanh(mp.sqrt(t)) / mp.sqrt(t), 0, 0.02944, 6, 0),
    ),
    "EXP": ("exp(r), for |r| ≤ log(2)/2", (mp.exp, -0.3466, 0.3466, 11, 0)),
    "NARROW_LOG": (
        "LOG for float32",
        (lambda t: 2 * mp.atanh(mp.sqrt(t)) / mp.sqrt(t), 0, 0.02944, 3, 0),
    ),
    "NARROW_EXP": ("EXP for float32", (mp.exp, -0.3466, 0.3466, 6, 0)),
    "MILLS": (
        "Φ(-x)·exp(x²/2), for 0 ≤ x ≤ 40",
        (lambda x: mp.ncdf(-x) * mp.exp(x * x / 2), 0, 40, 9, 10),
    ),
    "QUANTILE_CENTRE": (
        "|z| / |2p - 1| in w = -log(4p(1 - p)), for w ≤ 7",
        (lambda w: quantile(w) / mp.sqrt(-mp.expm1(-w)), 0, 7, 8, 8),
    ),
    "QUANTILE_TAIL": (
        "|z| in √w - 2.5, for 7 ≤ w ≤ 36",
        (lambda r: quantile((r + 2.5) ** 2), 0.14, 3.5, 9, 8),
    ),
    "QUANTILE_FAR": (
        "|z| in √w - 6, for 36 ≤ w ≤ 745",
        (lambda r: quantile((r + 6) ** 2), 0, 21.3, 7, 7),
    ),
}


def main() -> None:
    lines = ['"""Constant term first. Written by `tools/fit_elementary.py`; do not edit."""']
    for name, (meaning, arguments) in FITS.items():
        numerator, denominator, error = fit(*arguments)
        lines += ["", f"# {meaning}; relative error {float(error):.0e}"]
        for suffix, coefficients in ("", numerator), ("_DIVISOR", denominator):
            if len(coefficients) > 1:
                lines += [f"{name}{suffix} = (", *(f"    {float(c)!r}," for c in coefficients), ")"]
    TARGET.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
