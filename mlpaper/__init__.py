"""Fast multilevel Monte Carlo, with error bars that can be trusted."""

from ._estimators.asgq import asgq, mixed_differences
from ._estimators.diagnose import diagnose
from ._estimators.mc import mc
from ._estimators.mlmc import mlmc
from ._estimators.risk import expected_shortfall, value_at_risk
from ._models.cir import CIR
from ._models.gbm import GBM
from ._models.heston import Heston
from ._payoffs import Call, Density, Digital, Put
from ._problems.loss import Loss
from ._problems.nested import Nested
from ._problems.paths import Paths
from ._problems.portfolio import Portfolio
from ._random.approximate import DyadicNormals, PolynomialNormals, QuantisedNormals
from ._random.exact import inverse_normal_cdf
from ._reference import reference_value
from ._result import ConvergenceWarning, Result
from ._statistics import Basket, Max, Min
from ._transforms.sensitivity import sensitivity
from ._transforms.smoothing import smooth
from ._transforms.stack import stack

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
    "Loss",
    "Max",
    "Min",
    "Nested",
    "Paths",
    "PolynomialNormals",
    "Portfolio",
    "Put",
    "QuantisedNormals",
    "Result",
    "asgq",
    "diagnose",
    "expected_shortfall",
    "inverse_normal_cdf",
    "mc",
    "mixed_differences",
    "mlmc",
    "reference_value",
    "sensitivity",
    "smooth",
    "stack",
    "value_at_risk",
]
