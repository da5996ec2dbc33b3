"""A case in other units of the state and of time, by rewriting its source.

Every argument has a dimension stateᵃ·timeᵇ, which is written as the `Power` (a, b). A number is
multiplied by the units to that power. A function's arguments are divided by their units, and its
result is multiplied by its own. The true value scales with the dimension of the payoff.
"""

import ast

import numpy as np

from .draws import Case

Power = tuple[float, float]
_NONE, _STATE, _TIME, _RATE, _VOL = (0, 0), (1, 0), (0, 1), (0, -1), (0, -0.5)
# The dimensions of the positional arguments of each call.
_ARGUMENTS: dict[str, list[Power]] = {
    "GBM": [_STATE, _VOL, _RATE, _RATE],
    "Heston": [_STATE, _RATE, _RATE, _RATE, _RATE, _NONE, _RATE, _RATE],
    "CIR": [_STATE, _RATE, _STATE, (0.5, -0.5), _RATE],
    "LocalVol": [_STATE, _VOL, _RATE, _RATE],
    "SDE": [_STATE, (1, -1), (1, -0.5)],
    "Jumps": [_RATE],
    "Paths": [_NONE, _NONE, _TIME],
    "Barrier": [_NONE, _STATE, _NONE, _TIME, _STATE],  # only calls and puts get a rebate
    "Average": [_NONE, _TIME],
    "Contract": [_NONE, _TIME],
    "Nested": [_NONE, _STATE],
    **{name: [_STATE] for name in ("Call", "Put", "Digital", "Density", "exceeds", "excess")},
    **{name: [_STATE] for name in ("Levels", "Simulator")},
}
# The calls whose function arguments take the state, and perhaps the time `t`.
_FUNCTIONS_OF_STATE = ("LocalVol", "SDE", "Paths", "Contract")
# The calls whose value has the dimension of the state.
_VALUED_AS_STATE = ("Call", "Put", "Lookback", "Levels", "Simulator", "excess")
_PARAMETERS = {"spot": _STATE, "vol": _VOL, "rate": _RATE}


def in_units(case: Case, state: float, time: float) -> Case:
    """The case with states multiplied by `state`, and times by `time`.

    A book's times are left in years, since its maturities refer to a calendar.
    """
    units = np.array([state, 1 if "Portfolio" in case.problem else time])
    tree = ast.parse(f"({case.problem},)", mode="eval").body
    assert isinstance(tree, ast.Tuple)
    factors = np.prod(units ** np.array([_STATE] if case.measure else _powers(tree.elts[0])), 1)
    source = ", ".join(ast.unparse(_Rewriter(units).visit(part)) for part in tree.elts)
    truth = np.atleast_1d(case.truth)
    factors = np.repeat(factors, len(truth) // len(factors))
    scale = None if case.scale is None else case.scale * factors
    return case._replace(problem=source, truth=truth * factors, scale=scale)


def _name(node: ast.AST) -> str:
    """The name f of a call such as `ml.f(...)`, or "" for any other node."""
    return getattr(getattr(node, "func", None), "attr", "")


def _powers(node: ast.expr) -> list[Power]:
    """The dimension of a problem's value: one for all outputs, or one for each equal group."""
    if not isinstance(node, ast.Call):
        return [_NONE]
    name, arguments = _name(node), node.args
    if name == "stack":
        return [power for part in arguments for power in _powers(part)]
    if name == "sensitivity":
        [(state, time)] = _powers(arguments[0])
        order = 2 if arguments[2:] else 1
        by = [_PARAMETERS[each] for each in np.ravel(ast.literal_eval(arguments[1]))]
        return [(state - order * a, time - order * b) for a, b in by]
    if name == "Paths":
        model, payoff = arguments[:2]
        if (
            _name(model) == "GBM"
            and _name(payoff) == "Density"
            and "on=" not in ast.unparse(payoff)
        ):
            assert isinstance(model, ast.Call)  # the density is the joint one of all its assets
            return [(-np.size(ast.literal_eval(model.args[0])), 0)]
        return _powers(payoff)
    if name in ("smooth", "Barrier"):
        return _powers(arguments[0])
    if name == "ExitTime":
        return [_TIME]
    if name == "Density":
        return [(-1, 0)]
    return [_STATE if name in _VALUED_AS_STATE else _NONE]


class _Rewriter(ast.NodeTransformer):
    """Rescales the arguments of the library's calls, and the strikes in the rows of a book."""

    def __init__(self, units: np.ndarray) -> None:
        self._units = units

    def visit_Call(self, node: ast.Call) -> ast.Call:
        self.generic_visit(node)
        name = _name(node)
        for k, power in enumerate(_ARGUMENTS.get(name, [])[: len(node.args)]):
            argument = node.args[k]
            if name == "Paths" and isinstance(argument, ast.Attribute):
                argument = _parsed(f"lambda x: {ast.unparse(argument)}(x)")
            if isinstance(argument, ast.Lambda) and name in _FUNCTIONS_OF_STATE:
                self._divide_arguments(argument)
            node.args[k] = self._scaled(argument, power)
        for keyword in node.keywords:
            if keyword.arg in ("absorb", "reflect"):
                keyword.value = self._scaled(keyword.value, _STATE)
        return node

    def visit_Dict(self, node: ast.Dict) -> ast.Dict:
        self.generic_visit(node)
        for k, key in enumerate(node.keys):
            if getattr(key, "value", None) == "strike":
                node.values[k] = self._scaled(node.values[k], _STATE)
        return node

    def _divide_arguments(self, function: ast.Lambda) -> None:
        state, time = self._units.tolist()
        units = {each.arg: time if each.arg == "t" else state for each in function.args.args}

        class Divider(ast.NodeTransformer):
            def visit_Name(self, node: ast.Name) -> ast.expr:
                return _parsed(f"{node.id} / {units[node.id]}") if node.id in units else node

        function.body = Divider().visit(function.body)

    def _scaled(self, node: ast.expr, power: Power) -> ast.expr:
        if power == _NONE or getattr(node, "value", 1) in (None, 0):
            return node
        if isinstance(node, ast.Lambda):
            return ast.Lambda(node.args, self._scaled(node.body, power))
        if isinstance(node, ast.List | ast.Tuple):
            return type(node)([self._scaled(entry, power) for entry in node.elts])
        factor = float(np.prod(self._units**power))
        try:
            return _parsed(f"{ast.literal_eval(node) * factor:.15g}")
        except ValueError:
            return ast.BinOp(_parsed(f"{factor:.15g}"), ast.Mult(), node)


def _parsed(source: str) -> ast.expr:
    return ast.parse(source, mode="eval").body
