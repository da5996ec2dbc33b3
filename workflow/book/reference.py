"""The pages of the API reference. Sphinx fills them from the docstrings."""

import inspect

import mlpaper

_PAGES = {
    "_estimators": "Estimators",
    "_models": "Models",
    "_payoffs": "Payoffs",
    "_problems": "Problems",
    "_transforms": "Transforms",
}
_REST = "Results and the rest"
# The classes' other methods are for the engine.
_METHODS = [
    *("replace", "value", "spots", "exceeds", "excess", "error"),
    *("interval", "levels", "plot", "save", "run", "call", "samples", "seconds"),
]


def reference_pages() -> dict[str, str]:
    """Markdown, by the stem of its file."""
    pages: dict[str, list[str]] = {title: [] for title in [*_PAGES.values(), _REST]}
    for name in sorted(mlpaper.__all__, key=str.lower):
        pages[_PAGES.get(getattr(mlpaper, name).__module__.split(".")[1], _REST)].append(name)
    return {title.split()[0].lower(): _page(title, names) for title, names in pages.items()}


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
