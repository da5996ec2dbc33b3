"""Which kind of conditioning suits some paths, and under which scheme."""

from ..problem import Paths
from .asset import ConditionedAsset
from .base import Conditioned, Unsuitable
from .lifted import ConditionedPieces
from .sums import ConditionedSum


def condition_paths(paths: Paths) -> Conditioned:
    """The conditioned problem. Raises `Unsuitable`, with the reason, if there is none."""
    if paths.model.boundaries:
        raise Unsuitable("its boundaries make the law of a step other than normal")
    schemes = (paths.scheme,) if paths.scheme else paths.promising_schemes
    gaussian = (name for name in schemes if paths.under(name).conditionally_gaussian)
    paths = paths.replace(scheme=next(gaussian, schemes[0]))
    try:
        return _with_one_kink(paths)
    except Unsuitable as first:
        try:
            return ConditionedPieces(paths)
        except Unsuitable as second:
            raise Unsuitable("; and ".join({str(first): 0, str(second): 0})) from None


def _with_one_kink(paths: Paths) -> Conditioned:
    """These kinds integrate more of the noise than `ConditionedPieces` does, or do it sooner."""
    if isinstance(reason := paths.kinks, str):
        raise Unsuitable(f"its payoff has no single kink or jump, since {reason}")
    if paths.is_joint_density:
        raise Unsuitable("it is a joint density")
    try:
        return ConditionedAsset(paths)
    except Unsuitable:
        if paths.model.assets == 1 and not paths.discretised.recorded:
            raise  # one price at maturity is no sum
        return ConditionedSum(paths)
