"""QuantLib's Monte Carlo for the Heston call of Bayer, Ben Hammouda and Tempone."""

import QuantLib as ql

import mlpaper as ml

HESTON = ml.Heston(100, v0=0.04, kappa=1, theta=0.0025, xi=0.1, rho=-0.9)
HESTON_CALL = 6.33254177

FULL_TRUNCATION = ql.HestonProcess.FullTruncation
QUADRATIC_EXPONENTIAL = ql.HestonProcess.QuadraticExponentialMartingale


def heston_call(
    scheme: int, steps: int, samples: int, seed: int, sobol: bool = False, antithetic: bool = False
) -> float:
    today = ql.Settings.instance().evaluationDate
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    process = ql.HestonProcess(
        flat, flat, ql.QuoteHandle(ql.SimpleQuote(100)), 0.04, 1, 0.0025, 0.1, -0.9, scheme
    )
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(today + 365)
    )
    option.setPricingEngine(
        ql.MCEuropeanHestonEngine(
            process,
            "lowdiscrepancy" if sobol else "pseudorandom",
            timeSteps=steps,
            antitheticVariate=antithetic,
            requiredSamples=samples,
            seed=seed,
        )
    )
    return float(option.NPV())
