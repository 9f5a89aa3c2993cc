"""What a picture shows: the options of `Monitor(picture=...)` and of a config's `picture`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

from torchmv._arguments import finite, whole

Range = tuple[float, float]

# For each kind of picture, the numbers of coordinates that it can draw.
_KINDS = {"auto": (1, 2, 3), "density": (1, 2, 3), "radial": (2, 3), "phase": (2,), "sphere": (3,)}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


@dataclass(frozen=True)
class View:
    """Checked options, with coordinates as indices. What is empty is chosen from the cloud.

    Attributes:
        names: A name for each coordinate, or for the first few.
        axes: The coordinates that are drawn.
        kind: "density", "radial", "phase", "sphere" or "auto".
        weight: A coordinate that multiplies each particle's mass, sign included.
        label: A coordinate whose values tell populations apart.
        populations: Their names, in the order of rising labels.
        limits: The range of each axis that is drawn.
    """

    names: tuple[str, ...] = ()
    axes: tuple[int, ...] = ()
    kind: str = "auto"
    weight: int | None = None
    label: int | None = None
    populations: tuple[str, ...] = ()
    limits: tuple[Range | None, ...] = ()

    def name(self, axis: int, dim: int) -> str:
        """What a picture calls one of `dim` coordinates."""
        if axis < len(self.names):
            return self.names[axis]
        return f"x{axis}".translate(_SUBSCRIPTS) if dim > 1 else "x"

    def drawn(self, dim: int) -> tuple[int, ...]:
        """The chosen axes, or else the first coordinates that are neither weight nor label."""
        if self.axes:
            return self.axes
        free = tuple(axis for axis in range(dim) if axis not in (self.weight, self.label))
        if self.kind == "sphere" or (len(free) == 3 and self.kind != "phase"):
            return free[:3]
        return free[:2]


def view_of(options: Mapping[str, object], dim: int) -> View:
    """Check a picture's options for a cloud of `dim` coordinates."""
    known = [field.name for field in fields(View)]
    for key in options.keys() - known:
        raise ValueError(f"picture has no option {key!r}; choose from {', '.join(known)}.")
    names = tuple(map(str, _items(options.get("names"))))
    if len(names) > dim or len(set(names)) < len(names):
        raise ValueError(
            f"picture.names must be at most {dim} different names, one for each coordinate, "
            f"not {list(names)}."
        )

    def indices(key: str) -> list[int]:
        return [_index(f"picture.{key}", item, names, dim) for item in _items(options.get(key))]

    weight, label = indices("weight"), indices("label")
    if len(weight) + len(label) > 1:
        raise ValueError("picture takes one coordinate as its weight or as its label, not more.")
    kind = options.get("kind", "auto")
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ValueError(f"picture.kind must be one of {', '.join(_KINDS)}, not {kind!r}.")
    if weight and kind in ("radial", "phase"):
        raise ValueError(f"picture.kind {kind} cannot show a signed weight; use density.")
    view = View(
        names=names,
        axes=tuple(indices("axes")),
        kind=kind,
        weight=weight[0] if weight else None,
        label=label[0] if label else None,
        populations=tuple(map(str, _items(options.get("populations")))),
        limits=tuple(map(_range, _limits(options.get("limits")))),
    )
    axes = view.drawn(dim)
    if len(axes) not in _KINDS[kind] or len(set(axes)) < len(axes):
        counts = " or ".join(map(str, _KINDS[kind]))
        raise ValueError(
            f"picture.axes must be {counts} different coordinates for the kind {kind}, "
            f"not {list(axes)}."
        )
    if len(view.limits) > len(axes):
        raise ValueError(f"picture.limits has {len(view.limits)} ranges for the axes {list(axes)}.")
    return view


def _items(value: object) -> list[object]:
    """A list of values, for which a single value or None may stand."""
    if isinstance(value, Sequence) and not isinstance(value, str):
        return list(value)
    return [] if value is None else [value]


def _index(key: str, value: object, names: tuple[str, ...], dim: int) -> int:
    if isinstance(value, str):
        if value not in names:
            given = f"picture.names has {', '.join(names)}" if names else "picture.names is empty"
            raise ValueError(f"{key} has {value!r}, but {given}. Give a name, or an index from 0.")
        return names.index(value)
    if (index := whole(key, value, -dim)) >= dim:
        raise ValueError(f"{key} has {index}, but the coordinates are 0 to {dim - 1}.")
    return index % dim


def _limits(value: object) -> list[object]:
    """A range for each axis. A bare [low, high] is that of the first."""
    items = _items(value)
    return [items] if items and all(isinstance(end, int | float) for end in items) else items


def _range(value: object) -> Range | None:
    if value is None:
        return None
    ends = [finite("picture.limits", end) for end in _items(value)]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(f"picture.limits needs [low, high] for each axis, not {value!r}.")
    return ends[0], ends[1]
