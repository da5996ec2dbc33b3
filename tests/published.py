"""Published prices, with their credits. A value is text, so that its last digit is known."""

from decimal import Decimal

import mlpaper as ml

# name: (model, payoff, maturity, value)
CASES = {
    # Alan Lewis; from QuantLib's tests
    "heston_lewis_call_100": (
        ml.Heston(100, 0.04, 4, 0.25, 1, -0.5, 0.01, 0.02),
        ml.Call(100),
        1.0,
        "16.07015491702883",
    ),
    # Alan Lewis; from QuantLib's tests
    "heston_lewis_put_80": (
        ml.Heston(100, 0.04, 4, 0.25, 1, -0.5, 0.01, 0.02),
        ml.Put(80),
        1.0,
        "7.958878113256768",
    ),
    # Andersen 2008 case I; from PyFENG
    "heston_andersen_I_100": (
        ml.Heston(100, 0.04, 0.5, 0.04, 1, -0.9, 0, 0),
        ml.Call(100),
        10.0,
        "13.08467014",
    ),
    # parameters of Andersen 2008; value confirmed by Fourier inversion
    "heston_andersen_III_140": (
        ml.Heston(100, 0.09, 1, 0.09, 1, -0.3, 0, 0),
        ml.Call(140),
        5.0,
        "9.9830678",
    ),
    # Broadie & Kaya 2006; from PyFENG
    "heston_broadie_kaya_1": (
        ml.Heston(100, 0.010201, 6.21, 0.019, 0.61, -0.7, 0.0319, 0),
        ml.Call(100),
        1.0,
        "6.80611331",
    ),
    # Lewis 2019; from PyFENG
    "heston_lewis_short_call_100": (
        ml.Heston(100, 0.01, 4, 0.25, 1, -0.5, 0.01, 0.02),
        ml.Call(100),
        0.01,
        "0.46778267151284",
    ),
    # Haug 1998; from QuantLib's tests
    "bs_haug_call": (ml.GBM(60, 0.3, 0.08, 0), ml.Call(65), 0.25, "2.1334"),
    # Giles' mcqmc06 example (closed form)
    "giles_european": (ml.GBM(100, 0.2, 0.05, 0), ml.Call(100), 1.0, "10.450584"),
    # Giles' mcqmc06 example (closed form)
    "giles_digital": (ml.GBM(100, 0.2, 0.05, 0), ml.Digital(100, cash=100), 1.0, "53.232482"),
    # Firth's spreadsheet, Stulz formula; from QuantLib's tests
    "min2_call_rho0.9": (
        ml.GBM([100, 100], [0.3, 0.3], 0.05, [0, 0], 0.9),
        ml.Call(100, on=ml.Min()),
        1.0,
        "10.898",
    ),
    # Haug 1998; from QuantLib's tests
    "max2_haug_call": (
        ml.GBM([100, 105], [0.11, 0.16], 0.05, [0.06, 0.09], 0.63),
        ml.Call(98, on=ml.Max()),
        0.5,
        "8.0701",
    ),
    # Dempster & Hong 2002, Hurd & Zhou 2010, Choi 2018; from QuantLib's tests
    "spread_dempster_hong_4.0": (
        ml.GBM([100, 96], [0.2, 0.1], 0.1, [0.05, 0.05], 0.5),
        ml.Call(4.0, on=ml.Basket([1, -1])),
        1.0,
        "6.653065107468672",
    ),
    # Choi 2018; from QuantLib's tests
    "spread_choi_rho0.9": (
        ml.GBM([200, 100], [0.15, 0.3], 0, [0, 0], 0.9),
        ml.Call(100, on=ml.Basket([1, -1])),
        1.0,
        "5.4792720278567595",
    ),
    # Krekel et al. 2004 parameters, Choi 2018 values; from QuantLib's tests
    "basket4_krekel_K100_rho0.5": (
        ml.GBM([100, 100, 100, 100], [0.4, 0.4, 0.4, 0.4], 0, [0, 0, 0, 0], 0.5),
        ml.Call(100, on=ml.Basket([0.25, 0.25, 0.25, 0.25])),
        5.0,
        "28.007369544503934",
    ),
    # Milevsky & Posner 1998 parameters, Choi 2018 values; from QuantLib's tests
    "basket7_milevsky_posner_100": (
        ml.GBM(
            [100, 100, 100, 100, 100, 100, 100],
            [0.1155, 0.2068, 0.1453, 0.1799, 0.1559, 0.1462, 0.1568],
            0.063,
            [0.0169, 0.0239, 0.0136, 0.0192, 0.0081, 0.0362, 0.0166],
            [
                [1, 0.35, 0.1, 0.27, 0.04, 0.17, 0.71],
                [0.35, 1, 0.39, 0.27, 0.5, -0.08, 0.15],
                [0.1, 0.39, 1, 0.53, 0.7, -0.23, 0.09],
                [0.27, 0.27, 0.53, 1, 0.46, -0.22, 0.32],
                [0.04, 0.5, 0.7, 0.46, 1, -0.29, 0.13],
                [0.17, -0.08, -0.23, -0.22, -0.29, 1, -0.03],
                [0.71, 0.15, 0.09, 0.32, 0.13, -0.03, 1],
            ],
        ),
        ml.Call(100, on=ml.Basket([0.1, 0.15, 0.15, 0.05, 0.2, 0.1, 0.25])),
        1.0,
        "6.221681043137766",
    ),
    # Giles' mcqmc06 example (closed form)
    "giles_lookback": (ml.GBM(100, 0.2, 0.05, 0), ml.Lookback("call"), 1.0, "17.216802"),
    # Giles' mcqmc06 example (closed form)
    "giles_barrier": (
        ml.GBM(100, 0.2, 0.05, 0),
        ml.Barrier(ml.Call(100), 85, "down_out"),
        1.0,
        "9.94927",
    ),
    # Linetsky 2004; from PyFENG
    "asian_linetsky_2": (ml.GBM(2, 0.3, 0.18, 0), ml.Call(2, on=ml.Average()), 1.0, "0.2183875466"),
    # Linetsky 2004; from PyFENG
    "asian_linetsky_5": (ml.GBM(2, 0.5, 0.05, 0), ml.Call(2, on=ml.Average()), 1.0, "0.2464156905"),
    # Clewlow & Strickland; from QuantLib's tests
    "asian_geometric_discrete": (
        ml.GBM(100, 0.2, 0.06, 0.03),
        ml.Call(
            100,
            on=ml.Average(
                geometric=True, fixings=[0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]
            ),
        ),
        1.0,
        "5.3425606635",
    ),
    # Haug 1998; from QuantLib's tests
    "asian_geometric_continuous": (
        ml.GBM(80, 0.2, 0.05, -0.03),
        ml.Put(85, on=ml.Average(geometric=True)),
        0.25,
        "4.6922",
    ),
    # El Babsiri & Noel 1998; from QuantLib's tests
    "barrier_babsiri_up_in_vol0.2": (
        ml.GBM(100, 0.2, 0.05, 0.02),
        ml.Barrier(ml.Call(100), 110, "up_in"),
        1.0,
        "9.11008",
    ),
    # Broadie, Glasserman & Kou 1999; from QuantLib's tests
    "lookback_float_put": (ml.GBM(100, 0.3, 0.1, 0), ml.Lookback("put"), 0.5, "15.3526"),
}


def published_problem(name, **options):
    """The problem, its value, and half a unit of that value's last digit."""
    *arguments, value = CASES[name]
    return (
        ml.Paths(*arguments, **options),
        float(value),
        10.0 ** Decimal(value).as_tuple().exponent / 2,
    )


# Prices over the spot, by the analytic engines of QuantLib 1.44, of some generated problems. The
# keys are places among the first 40 of each family that `test_generated.some` gives.
# fmt: off
QUANTLIB = {
    "barrier": {
        1: 9.783761e-05, 2: 3.124343e-06, 4: 0.0006705419, 5: 0.001121888, 6: 0.17337, 7: 0.7020757,
        9: 0.01817309, 12: 0.005795257, 14: 7.430764e-06, 16: 0.000260798, 17: 6.872604e-06,
        18: 0.003847557, 19: 0.1410739, 20: 0.002852842, 21: 0.002583693, 22: 0.995773,
        23: 0.005419935, 24: 0.09545836, 26: 0.04996904, 27: 0.08486059, 29: 0.08729871,
        30: 2.121135e-06, 31: 5.637934e-18, 33: 7.130548e-09, 36: 0.08247195, 37: 0.03541164,
        38: 5.628773e-07, 39: 0.4043613,
    },
    "lookback": {
        2: 0.001959427, 3: 0.02816158, 6: 0.05441332, 7: 0.8406918, 9: 0.003246967, 10: 0.01149891,
        12: 0.1458726, 13: 0.001363575, 15: 0.7286924, 17: 0.002782048, 18: 0.04184377,
        19: 0.1059294, 20: 0.01493312, 21: 0.04459522, 22: 0.01134656, 23: 0.2208769, 24: 13.53433,
        25: 0.102225, 27: 0.09785849, 28: 0.03040904, 29: 0.1249722, 30: 0.004506921, 31: 1.233983,
        32: 0.6862379, 33: 0.009764753, 34: 0.001272634, 35: 0.06374015, 36: 0.002659522,
        37: 0.7294921, 38: 0.04478601, 39: 0.003643521,
    },
    "heston_no_feller": {
        1: 6.792831e-06, 2: 9.489537e-05, 4: 0.0002851793, 7: 0.001298426, 8: 7.818837e-08,
        9: 0.4297242, 10: 0.1301847, 11: 1156.094, 12: 0.0003086119, 14: 0.0169256, 17: 0.02607891,
        19: 0.7041441, 20: 2.02923e-06, 23: 0.1365079, 24: 0.9860827, 25: 4.804116e-05,
        27: 0.01070195, 30: 0.008139424, 31: 0.0002564671, 32: 0.01785675, 33: 8.67745e-05,
        34: 0.1355584, 36: 0.01634129, 37: 0.7416191, 38: 0.559218,
    },
}
# fmt: on
