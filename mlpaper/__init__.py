"""Fast multilevel Monte Carlo, with error bars that can be trusted."""

from ._estimators.diagnose import diagnose
from ._estimators.mc import mc
from ._estimators.mlmc import mlmc
from ._models.cir import CIR
from ._models.gbm import GBM
from ._payoffs import Call, Digital, Put
from ._problems.paths import Paths
from ._random.approximate import DyadicNormals, PolynomialNormals, QuantisedNormals
from ._random.exact import inverse_normal_cdf
from ._result import ConvergenceWarning, Result

__version__ = "0.1.0"

__all__ = [
    "CIR",
    "GBM",
    "Call",
    "ConvergenceWarning",
    "Digital",
    "DyadicNormals",
    "Paths",
    "PolynomialNormals",
    "Put",
    "QuantisedNormals",
    "Result",
    "diagnose",
    "inverse_normal_cdf",
    "mc",
    "mlmc",
]
