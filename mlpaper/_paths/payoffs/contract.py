"""Any cash flows on dates, written by the user for one path."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ... import _labels as labels
from ..._compiler.formulas.functions import poisoned, total
from ..._compiler.formulas.nodes import LANE, Node, Value, as_node
from ..._compiler.formulas.user_function import UserFunction
from ..models.base import Process
from ..models.curves import Floats
from .base import Payoff
from .kinks import Kink, kink
from .path import Path
from .statistics import check_dates


class CashFlows(UserFunction):
    """The present value of a user's cash flows.

    The inputs are the assets on each date, then the discount factor from each date, and last the
    discount factor from the maturity.
    """

    def __init__(self, function: Callable[..., object], dates: int, assets: int) -> None:
        self.shape = (dates, assets) if assets > 1 else (dates,)
        super().__init__("cash_flows", function, dates * (assets + 1) + 1, 1)

    def _call(self, function: Callable[..., object], inputs: np.ndarray) -> list[Value]:
        prices, discounts = self._split(inputs)
        flows = np.asarray(function(prices), object)
        if not flows.ndim:
            return [discounts[-1] * flows.item()]
        if flows.shape != self.shape[:1]:
            raise ValueError(_misshapen(f"shape {flows.shape}", self.shape[0]))
        paid = (k for k, flow in enumerate(flows) if isinstance(flow, Node) or flow != 0)
        return [total(discounts[k] * flows[k] for k in paid)]

    def bound(self, size: float) -> float:
        prices, discounts = np.full(self.shape, size).ravel(), np.ones(self.shape[0] + 1)
        return self.flat.bound([*prices, *discounts]) if self.flat else np.inf

    def _described(self, inputs: np.ndarray) -> str:
        return f"s={np.array2string(self._split(inputs)[0], threshold=40)}"

    def _split(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prices, discounts = np.split(inputs, [-self.shape[0] - 1])
        return prices.reshape(self.shape), discounts


def _misshapen(found: str, dates: int) -> str:
    return f"cash_flows returns {found}; return one amount, or one for each of the {dates} dates"


@dataclass(frozen=True)
class Contract(Payoff):
    """Cash flows that depend on the assets on some dates.

    Parameters
    ----------
    cash_flows : function
        Written for one path. It gets an array `s`, where `s[k]` is the asset on `dates[k]`, or an
        array of the assets if there are several. It returns one amount, which is paid at maturity,
        or a list with the amount paid on each date. It is compiled as the functions of `SDE` are,
        when `Paths` is made.
    dates : sequence of float
        In years, increasing. A date 0 gives the spot. The last is the default maturity.

    Examples
    --------
    >>> cliquet = Contract(lambda s: np.clip(s[1:] / s[:-1] - 1, 0, 0.1).sum(), [0, 1, 2, 3])
    """

    cash_flows: Callable[[np.ndarray], ArrayLike]
    dates: Floats
    # The traced function, and the arguments that it was made from. `aligned` sets them, and
    # `dataclasses.replace` keeps them, so that copies of a problem have the same frozen function.
    _traced: tuple[UserFunction, ...] = field(default=(), repr=False, compare=False, kw_only=True)
    _made_for: tuple[object, ...] = field(default=(), repr=False, compare=False, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.cash_flows):
            raise TypeError(
                f"cash_flows={self.cash_flows!r} is not a function; pass one of the prices s"
            )
        check.assign(self, dates=check.times("dates", self.dates))

    @property
    def event_times(self) -> tuple[float, ...]:
        return tuple(self.dates)

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        return self._traced

    def with_functions(self, change: Callable[[UserFunction], UserFunction]) -> Self:
        return replace(self, _traced=tuple(map(change, self._traced)))

    def aligned(self, model: Process) -> Self:
        made_for = self.cash_flows, len(self.dates), model.assets
        if self._made_for == made_for:
            return self
        labels.check_function("cash_flows", self.cash_flows, model.names)
        self._try_out(model)
        return replace(self, _traced=(CashFlows(*made_for),), _made_for=made_for)

    def _try_out(self, model: Process) -> None:
        """Call the function once near the spots, so that a mistake gets a clear message."""
        start = np.ravel(getattr(model, "spot", None) or getattr(model, "x0", 1.0))
        prices = np.outer(np.linspace(1, 1.01, len(self.dates)), start)
        prices = prices if model.assets > 1 else prices[:, 0]
        try:
            with np.errstate(all="ignore"):
                returned = self.cash_flows(prices.copy())
        except Exception as error:
            raise ValueError(
                f"cash_flows={self.cash_flows!r} fails on an array s of shape {prices.shape} "
                f"({error!r}); s[k] is the asset, or the assets, on dates[k]"
            ) from error
        try:
            shapes = (), prices.shape[:1]
            fits = returned is not None and np.array(returned, complex).shape in shapes
        except (TypeError, ValueError):
            fits = False
        if not fits:
            raise ValueError(_misshapen(repr(returned), len(self.dates)))
        check.real("cash_flows", returned)

    def fit(self, model: Process, maturity: float) -> None:
        check_dates("dates", self.event_times, maturity)

    def underlying(self, path: Path) -> list[Node]:
        prices = [price for date in path.history(self.dates) for price in date]
        # A contract with daily dates pays on few of them, and needs no other discount factor.
        flat = self._traced[0].flat
        read, dates = flat and {*flat.leaves["state"]}, enumerate([*self.dates, None], len(prices))
        discounts = [path.discount(date) if read is None or k in read else 1.0 for k, date in dates]
        return [*prices, *map(as_node, discounts)]

    def value(self, path: Path, underlying: list[Node]) -> Value:
        (value,) = self._traced[0].on(underlying)
        # A path that became NaN must pay NaN, even if the function only compares its prices.
        return poisoned(value, total(path.assets)) if value.varies & LANE else value

    def kink(self, underlying: list[Node], value: Node) -> Kink | str:
        return kink(value) if self._traced[0].flat else "cash_flows cannot be compiled"
