"""The pages of the API reference. Sphinx fills them from the docstrings."""

import inspect

import mlpaper

_TITLES = "Estimators", "Models", "Payoffs", "Problems", "Transforms", "Results and the rest"
_PROBLEMS = "LevelFunction Levels Loss Nested Paths Portfolio Simulator"
_TRANSFORMS = "antithetic condition control importance rotate sensitivity skeleton smooth stack"
_ESTIMATORS = (
    "asgq cdf convergence_report ConvergenceReport diagnose estimate expected_shortfall "
    "fixed_allocation mc mixed_differences mlmc mlqmc plan Plan qmc simulate value_at_risk variance"
)
# The classes' other methods are for the engine.
_METHODS = [
    *("replace", "value", "spots", "exceeds", "excess", "error"),
    *("interval", "levels", "plot", "save", "run", "call", "samples", "seconds"),
]


def reference_pages() -> dict[str, str]:
    """Markdown, by the stem of its file."""
    pages: dict[str, list[str]] = {title: [] for title in _TITLES}
    for name in sorted(mlpaper.__all__, key=str.lower):
        pages[_title(name)].append(name)
    return {title.split()[0].lower(): _page(title, names) for title, names in pages.items()}


def _title(name: str) -> str:
    folders = getattr(mlpaper, name).__module__.split(".")
    belongs = [
        name in _ESTIMATORS.split(),
        "models" in folders,
        "payoffs" in folders,
        name in _PROBLEMS.split(),
        name in _TRANSFORMS.split(),
        True,
    ]
    return _TITLES[belongs.index(True)]


def _page(title: str, names: list[str]) -> str:
    parts = [f"# {title}", " · ".join(f"{{py:obj}}`~mlpaper.{name}`" for name in names)]
    for name in names:
        thing, directive = getattr(mlpaper, name), f".. autofunction:: mlpaper.{name}"
        if inspect.isclass(thing):
            directive = f".. autoclass:: mlpaper.{name}"
            if own := [method for method in _METHODS if _is_documented(thing, method)]:
                directive += f"\n   :members: {', '.join(own)}\n   :inherited-members:"
        parts.append(f"```{{eval-rst}}\n{directive}\n```")
    return "\n\n".join(parts)


def _is_documented(kind: type, method: str) -> bool:
    found = getattr(kind, method, None)
    return (callable(found) or hasattr(found, "__get__")) and bool(inspect.getdoc(found))
