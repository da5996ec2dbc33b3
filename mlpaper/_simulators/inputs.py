"""A simulator's inputs, from SciPy's distributions and uniforms that its levels share."""

from collections.abc import Callable, Hashable, Iterator
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from .. import _checks as check

Quantile = Callable[[np.ndarray], np.ndarray]

_EXAMPLE = "SciPy distributions, such as [stats.norm(0, 1), stats.uniform(2, 3)]"


class _Group(NamedTuple):
    """Inputs whose quantiles take one call. It reads a sample's `uniforms` and fills `places`."""

    quantile: Quantile
    uniforms: np.ndarray
    places: np.ndarray


def _keeping_whole(name: str) -> Callable[["Whole", object], object]:
    """An arithmetic method of `Whole`. Its result is `Whole` if the other operand is whole too."""

    def method(self: "Whole", other: object) -> object:
        result = getattr(np.float64, name)(self, other)
        return _whole(result) if isinstance(other, Whole | Integral) else result

    return method


class Whole(np.float64):
    """A discrete input's value: a float that can also serve as a count or an index.

    An int would not do, since NumPy truncates what is stored in an array that was made from one.
    """

    def __index__(self) -> int:
        return int(self)

    def __reduce__(self) -> tuple[type, tuple[float]]:
        return Whole, (float(self),)


for _name in "add", "sub", "mul", "floordiv", "mod", "pow":
    for _method in f"__{_name}__", f"__r{_name}__":
        setattr(Whole, _method, _keeping_whole(_method))


class Counts(np.ndarray):
    """An array of floats whose whole entries come out as `Whole`."""

    def __getitem__(self, index: Any) -> Any:  # as varied as NumPy's own
        return _whole(super().__getitem__(index))

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __array_wrap__(
        self, array: np.ndarray, context: object = None, return_scalar: bool = False
    ) -> Any:
        return array[()] if return_scalar else np.asarray(array)


def _whole(value: object) -> object:
    return Whole(value) if isinstance(value, float) and value.is_integer() else value


class Inputs:
    """One level's distributions, given alone, in a list or in a dict. Each gives a number or array.

    To couple the levels, each number keeps the uniform that it had on the levels `below`. It is
    known by its position or name, and by its index in an array. New numbers take the next uniforms,
    which Sobol' points spread less evenly.
    """

    def __init__(self, given: Any, below: "Inputs | None", name: str = "inputs") -> None:
        self._is_dict, self._is_list = hasattr(given, "items"), check.is_collection(given)
        entries = dict(given.items() if self._is_dict else enumerate(listed(given)))
        if not entries:
            raise ValueError(f"{name}={given!r} is empty; pass {_EXAMPLE}")
        self.dimension: int = below.dimension if below else 0
        self._uniforms: dict[Hashable, np.ndarray] = dict(below._uniforms) if below else {}
        self._places: dict[Hashable, np.ndarray] = {}
        names = {key: f"{name}[{key!r}]" if self._is_list else name for key in entries}
        kinds: dict[Hashable, list[Hashable]] = {}
        shapes: dict[Hashable, tuple[int, ...]] = {}
        uniforms, self._size = {}, 0  # `_size` counts the numbers in one sample
        for key, law in entries.items():
            kind = _kind(law)
            kinds.setdefault(kind, []).append(key)
            if kind not in shapes:
                shapes[kind] = _shape(names[key], law)
            uniforms[key] = self._claim(key, shapes[kind], names[key])
            self._places[key] = self._size + np.arange(uniforms[key].size).reshape(shapes[kind])
            self._size += uniforms[key].size
        self._groups = [
            _Group(
                _joint_quantile([entries[key] for key in keys]),
                np.array([uniforms[key] for key in keys]),
                np.array([self._places[key] for key in keys]),
            )
            for keys in kinds.values()
        ]
        self.names = list(entries)
        self._are_numbers = not any(shapes.values())
        medians = self.values(np.full((1, self.dimension), 0.5))[0]
        for key, places in self._places.items():
            if not np.isfinite(medians[places]).all():
                raise ValueError(f"{names[key]} has no median; check its parameters")
        self._laws = entries
        # SciPy's new continuous laws have a pmf too, which is zero.
        self._discrete = {
            key
            for key, law in entries.items()
            if hasattr(law, "pmf") and np.all(law.pmf(medians[self._places[key]]) > 0)
        }

    def values(self, uniforms: np.ndarray) -> np.ndarray:
        """The inputs, of shape (samples, numbers), from uniforms of shape (samples, dimension)."""
        values = np.empty((len(uniforms), self._size))
        for group in self._groups:
            values[:, group.places] = group.quantile(uniforms[:, group.uniforms])
        return values

    def chances(self, values: np.ndarray, new_laws_too: bool) -> np.ndarray:
        """The discrete inputs' distribution functions at `values`, for a checksum.

        Their quantiles are steps, which may not move when a parameter changes a little.
        """
        each = (
            law.cdf(values[:, self._places[key]])
            for key, law in self._laws.items()
            if key in self._discrete or (new_laws_too and hasattr(law, "icdf"))
            if hasattr(law, "cdf")
        )
        return np.concatenate([[], *map(np.ravel, each)])

    def argument(self, row: np.ndarray) -> object:
        """One sample's numbers, arranged as the distributions were. The function may alter them."""
        if self._is_list and self._are_numbers and not self._is_dict:
            return row.copy().view(Counts) if self._discrete else row.copy()
        parts: dict[Hashable, object]
        parts = {key: row[at] if at.ndim else float(row[at]) for key, at in self._places.items()}
        for key in self._discrete:
            part = parts[key]
            parts[key] = part.view(Counts) if isinstance(part, np.ndarray) else _whole(part)
        return parts if self._is_dict else list(parts.values()) if self._is_list else parts[0]

    def _claim(self, key: Hashable, shape: tuple[int, ...], name: str) -> np.ndarray:
        """The indices of an entry's uniforms: those that it had on coarser levels, and new ones."""
        had = self._uniforms.get(key, np.zeros([0] * len(shape), int) if shape else np.array(-1))
        if had.ndim != len(shape):
            raise ValueError(
                f"{name} has shape {shape}, and had {had.shape} on a coarser level; keep the "
                "order of the inputs and add new ones last, or name them in a dict"
            )
        every = np.full(np.maximum(shape, had.shape).astype(int), -1)
        every[tuple(map(slice, had.shape))] = had
        new = np.count_nonzero(every < 0)
        every[every < 0] = self.dimension + np.arange(new)
        self._uniforms[key], self.dimension = every, self.dimension + int(new)
        return np.asarray(every[tuple(map(slice, shape))])


def listed(given: Any) -> list[object]:
    return list(given) if check.is_collection(given) else [given]


# SciPy's distributions have no common base class, so a `law` is known by its attributes.
def _kind(law: Any) -> Hashable:
    """A key shared by the laws whose quantiles SciPy can give in one call, which takes 0.1 ms."""
    from scipy import stats

    named = hasattr(law, "dist") and type(law.dist) is type(getattr(stats, str(law.dist.name), 0))
    if named and all(map(np.isscalar, (*law.args, *law.kwds.values()))):
        return law.dist.name, len(law.args), *law.kwds
    return id(law)


def _shape(name: str, law: Any) -> tuple[int, ...]:
    if _is_multivariate_normal(law):
        return np.shape(law.mean)
    if not (hasattr(law, "ppf") or hasattr(law, "icdf")):
        raise TypeError(
            f"{name}={law!r} has no quantile function, ppf or icdf; pass {_EXAMPLE}, and keep "
            "constants in the function"
        )
    try:
        return np.shape(_joint_quantile([law])(np.array(0.5)))
    except TypeError as error:
        raise TypeError(f"{name}={law!r} lacks its parameters; pass {_EXAMPLE}") from error


def _is_multivariate_normal(law: object) -> bool:
    return type(law).__name__ == "multivariate_normal_frozen"


def _joint_quantile(laws: list[Any]) -> Quantile:
    """The quantile function of laws of one kind. Its argument has a column for each law."""
    first = laws[0]
    if _is_multivariate_normal(first):
        root = _square_root(first.cov)
        return lambda u: first.mean + np.einsum("...j,ij->...i", ndtri(u), root)
    if all(law is first for law in laws):
        return first.ppf if hasattr(first, "ppf") else first.icdf
    args = np.array([law.args for law in laws]).T
    keywords = {name: np.array([law.kwds[name] for law in laws]) for name in first.kwds}
    return lambda u: first.dist.ppf(u, *args, **keywords)


def _square_root(covariance: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        variances, axes = np.linalg.eigh(covariance)
        return (axes * np.sqrt(variances.clip(0))) @ axes.T
