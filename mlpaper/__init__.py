"""Fast multilevel Monte Carlo, with error bars that can be trusted."""

from ._core.multilevel import fixed_allocation, mlmc, mlqmc
from ._core.result import ConvergenceWarning, Interrupted, Result, load
from ._core.single_level import mc, qmc
from ._diagnose import diagnose
from ._estimate.estimate import Plan, estimate, plan
from ._levels import LevelFunction, Levels
from ._methods.importance import importance
from ._methods.rotation import rotate
from ._methods.sparse_grids.asgq import asgq, mixed_differences
from ._methods.stack import stack
from ._nested.loss import Loss
from ._nested.portfolio import Portfolio
from ._nested.problem import Nested
from ._nested.risk import expected_shortfall, value_at_risk
from ._paths.antithetic import antithetic
from ._paths.controls import control
from ._paths.greeks.sensitivity import sensitivity
from ._paths.models.cir import CIR
from ._paths.models.curves import Curve, Surface
from ._paths.models.gbm import GBM
from ._paths.models.heston import Heston
from ._paths.models.jumps import Jumps
from ._paths.models.local_vol import LocalVol
from ._paths.models.own import Model
from ._paths.models.sde import SDE
from ._paths.payoffs.barrier import Barrier
from ._paths.payoffs.contract import Contract
from ._paths.payoffs.exits import ExitTime
from ._paths.payoffs.options import Call, Density, Digital, Lookback, Put
from ._paths.payoffs.statistics import Average, Basket, Highest, Lowest, Max, Min
from ._paths.problem import Paths
from ._paths.reference import reference_value
from ._paths.simulate import simulate
from ._paths.skeleton.problem import skeleton
from ._random.approximate import DyadicNormals, PolynomialNormals, QuantisedNormals
from ._random.exact import inverse_normal_cdf
from ._report import ConvergenceReport, convergence_report
from ._simulators.failures import SimulatorError
from ._simulators.simulator import Simulator
from ._simulators.statistics import cdf, variance
from ._transforms import condition, smooth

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
    "ConvergenceReport",
    "ConvergenceWarning",
    "Curve",
    "Density",
    "Digital",
    "DyadicNormals",
    "ExitTime",
    "Heston",
    "Highest",
    "Interrupted",
    "Jumps",
    "LevelFunction",
    "Levels",
    "LocalVol",
    "Lookback",
    "Loss",
    "Lowest",
    "Max",
    "Min",
    "Model",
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
    "convergence_report",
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
    "simulate",
    "skeleton",
    "smooth",
    "stack",
    "value_at_risk",
    "variance",
]
