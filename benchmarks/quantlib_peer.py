"""QuantLib's Monte Carlo for the Heston call, by the QE scheme."""

import QuantLib as ql

from .problems import HESTON


def heston_call(steps: int, samples: int, seed: int, sobol: bool = False) -> float:
    """Pseudo-random paths come in antithetic pairs."""
    today, (*variance, rate) = ql.Settings.instance().evaluationDate, HESTON.values()
    rates, dividends = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, each, ql.Actual365Fixed()))
        for each in (rate, 0.0)
    )
    spot, scheme = ql.SimpleQuote(100), ql.HestonProcess.QuadraticExponentialMartingale
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(today + 365)
    )
    option.setPricingEngine(
        ql.MCEuropeanHestonEngine(
            ql.HestonProcess(rates, dividends, ql.QuoteHandle(spot), *variance, scheme),
            "lowdiscrepancy" if sobol else "pseudorandom",
            timeSteps=steps,
            antitheticVariate=not sobol,
            requiredSamples=samples,
            seed=seed,
        )
    )
    return float(option.NPV())
