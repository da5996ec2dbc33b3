"""Which kind of conditioning suits some paths, and under which scheme."""

from ..problem import Paths
from .asset import ConditionedAsset
from .base import Conditioned, Unsuitable
from .sums import ConditionedSum


def condition_paths(paths: Paths) -> Conditioned:
    """Raises `Unsuitable`, with the reason, if the paths lack the structure."""
    schemes = (paths.scheme,) if paths.scheme else paths.promising_schemes
    gaussian = (name for name in schemes if paths.under(name).conditionally_gaussian)
    return _of_paths(paths.replace(scheme=next(gaussian, schemes[0])))


def _of_paths(paths: Paths) -> Conditioned:
    if isinstance(reason := paths.kinks, str):
        raise Unsuitable(f"its payoff needs just one kink or jump, and {reason}")
    if paths.is_joint_density:
        raise Unsuitable("it is a joint density")
    if paths.model.assets == 1 and not paths.discretised.recorded:
        return ConditionedAsset(paths)
    try:
        return ConditionedAsset(paths)
    except Unsuitable:
        return ConditionedSum(paths)
