"""The families of problems. To add one, write a function from a `Draw` to a `Case` and list it."""

from collections.abc import Callable

from ..draws import Case, Draw
from . import assets, contracts, equations, gbm, hooks, risk, user_levels, volatility

FAMILIES: dict[str, Callable[[Draw], Case]] = {
    "european": gbm.european,
    "many_outputs": gbm.many_outputs,
    "end_function": gbm.end_function,
    "asian": gbm.asian,
    "barrier": gbm.barrier,
    "lookback": gbm.lookback,
    "basket": assets.basket,
    "max_min": assets.max_min,
    "heston": volatility.heston,
    "heston_no_feller": volatility.heston_no_feller,
    "local_vol": volatility.local_vol,
    "greeks": volatility.greeks,
    "cir": equations.cir,
    "mean_reverting": equations.mean_reverting,
    "oscillator": equations.oscillator,
    "superlinear": equations.superlinear,
    "levels": equations.levels,
    "nested": risk.nested,
    "book_tail": risk.book_tail,
    "book_measure": risk.book_measure,
    "contract": contracts.contract,
    "dated_barrier": contracts.dated_barrier,
    "shaped_function": contracts.shaped_function,
    "own_greeks": contracts.own_greeks,
    "periodic": equations.periodic,
    "boundaries": equations.boundaries,
    "coupled_levels": user_levels.coupled_levels,
    "simulator": user_levels.simulator,
    "relative_vector": assets.relative_vector,
    "own_model": hooks.own_model,
    "bumped": hooks.bumped,
    "jumps": hooks.jumps,
    "shot_noise": hooks.shot_noise,
    "exits": hooks.exits,
}
