"""Fast multilevel Monte Carlo, with error bars that can be trusted."""

from ._estimators.asgq import asgq, mixed_differences
from ._estimators.diagnose import diagnose
from ._estimators.mc import mc
from ._estimators.mlmc import mlmc
from ._models.cir import CIR
from ._models.gbm import GBM
from ._models.heston import Heston
from ._payoffs import Call, Density, Digital, Put
from ._problems.paths import Paths
from ._random.approximate import DyadicNormals, PolynomialNormals, QuantisedNormals
from ._random.exact import inverse_normal_cdf
from ._reference import reference_value
from ._result import ConvergenceWarning, Result
from ._statistics import Basket, Max, Min
from ._transforms.sensitivity import sensitivity
from ._transforms.smoothing import smooth

__version__ = "0.1.0"

__all__ = [
    "CIR",
    "GBM",
    "Basket",
    "Call",
    "ConvergenceWarning",
    "Density",
    "Digital",
    "DyadicNormals",
    "Heston",
    "Max",
    "Min",
    "Paths",
    "PolynomialNormals",
    "Put",
    "QuantisedNormals",
    "Result",
    "asgq",
    "diagnose",
    "inverse_normal_cdf",
    "mc",
    "mixed_differences",
    "mlmc",
    "reference_value",
    "sensitivity",
    "smooth",
]
