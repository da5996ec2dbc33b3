"""Fast multilevel Monte Carlo, with error bars that can be trusted."""

from ._estimators.asgq import asgq, mixed_differences
from ._estimators.diagnose import diagnose
from ._estimators.estimate import Plan, estimate, plan
from ._estimators.multilevel import fixed_allocation, mlmc, mlqmc
from ._estimators.risk import expected_shortfall, value_at_risk
from ._estimators.single_level import mc, qmc
from ._estimators.statistics import cdf, variance
from ._models.cir import CIR
from ._models.curves import Curve, Surface
from ._models.gbm import GBM
from ._models.heston import Heston
from ._models.local_vol import LocalVol
from ._models.sde import SDE
from ._payoffs.barrier import Barrier
from ._payoffs.contract import Contract
from ._payoffs.options import Call, Density, Digital, Lookback, Put
from ._payoffs.statistics import Average, Basket, Highest, Lowest, Max, Min
from ._problems.levels import LevelFunction, Levels
from ._problems.loss import Loss
from ._problems.nested import Nested
from ._problems.paths import Paths
from ._problems.portfolio import Portfolio
from ._problems.simulator import Simulator
from ._random.approximate import DyadicNormals, PolynomialNormals, QuantisedNormals
from ._random.exact import inverse_normal_cdf
from ._reference import reference_value
from ._result import ConvergenceWarning, Interrupted, Result, load
from ._simulators.failures import SimulatorError
from ._transforms.conditioning import condition
from ._transforms.controls import control
from ._transforms.importance import importance
from ._transforms.reversal import antithetic
from ._transforms.rotation import rotate
from ._transforms.sensitivity import sensitivity
from ._transforms.smoothing import smooth
from ._transforms.stack import stack

__version__ = "0.2.0"

__all__ = [
    "CIR",
    "GBM",
    "SDE",
    "Average",
    "Barrier",
    "Basket",
    "Call",
    "Contract",
    "ConvergenceWarning",
    "Curve",
    "Density",
    "Digital",
    "DyadicNormals",
    "Heston",
    "Highest",
    "Interrupted",
    "LevelFunction",
    "Levels",
    "LocalVol",
    "Lookback",
    "Loss",
    "Lowest",
    "Max",
    "Min",
    "Nested",
    "Paths",
    "Plan",
    "PolynomialNormals",
    "Portfolio",
    "Put",
    "QuantisedNormals",
    "Result",
    "Simulator",
    "SimulatorError",
    "Surface",
    "antithetic",
    "asgq",
    "cdf",
    "condition",
    "control",
    "diagnose",
    "estimate",
    "expected_shortfall",
    "fixed_allocation",
    "importance",
    "inverse_normal_cdf",
    "load",
    "mc",
    "mixed_differences",
    "mlmc",
    "mlqmc",
    "plan",
    "qmc",
    "reference_value",
    "rotate",
    "sensitivity",
    "smooth",
    "stack",
    "value_at_risk",
    "variance",
]
