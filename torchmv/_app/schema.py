"""The keys of a config, their types and their defaults. Format version 1."""

import math
import re
from typing import Annotated, ClassVar, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from torchmv._app.document import Thousands, scalar
from torchmv._files.text import fold, suggest

VERSION = 1


def is_import_path(name: str) -> bool:
    """Whether a name is `module.Name`, `module:Name` or `folder/file.py:Name`."""
    return bool(re.fullmatch(r"[^.].*[.:]\w+|.+\.py:\w+", name))


def number(value: object) -> int | float:
    """A number, also from one in quotes."""
    found = scalar(value.strip()) if isinstance(value, str) else value
    if isinstance(found, bool) or not isinstance(found, int | float) or found != found:
        hint = "; write it like 0.5, 1e-3 or 1_000_000" if isinstance(found, str) else ""
        raise ValueError(f"must be a number, not {_shown(value)}{hint}")
    return found


def whole(value: object) -> int:
    """An integer, also from 1e6."""
    found = number(value)
    if isinstance(found, Thousands):
        raise ValueError(f"is ambiguous as {found:.3f}; write {found:.0f} or {found:.0f}_000")
    if isinstance(found, float) and not (math.isfinite(found) and found.is_integer()):
        raise ValueError(f"must be a whole number, not {found}")
    return int(found)


def flag(value: object) -> bool:
    """True or false, also from yes, no, on and off."""
    word = str(value).strip().lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError(f"must be true or false, not {_shown(value)}")
    return word in ("true", "yes", "on", "1")


def _shown(value: object) -> str:
    return "empty" if value is None else repr(value)[:60]


def _one_of(*names: str) -> BeforeValidator:
    def choose(value: object) -> str:
        if fold(str(value)) not in names:
            raise ValueError(f"cannot be {_shown(value)}; {suggest(str(value), names)}")
        return fold(str(value))

    return BeforeValidator(choose)


def _compile(value: object) -> bool | str:
    try:
        return "auto" if fold(str(value)) == "auto" else flag(value)
    except ValueError:
        raise ValueError(f"must be auto, true or false, not {_shown(value)}") from None


def _listed(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]


def _loggers(value: object) -> list[object]:
    return [name for name in _listed(value) if fold(str(name)) not in ("none", "false")]


def _optional_list(value: object) -> list[object]:
    return [] if value is None else _listed(value)


def _limits(value: object) -> list[object]:
    """A bare [low, high] is the range of the first axis."""
    items = _optional_list(value)
    return [items] if items and not any(isinstance(item, list | None) for item in items) else items


def _column(value: object) -> int | str:
    return value if isinstance(value, str) else whole(value)


Real = Annotated[float, BeforeValidator(number), Field(allow_inf_nan=False)]
Count = Annotated[int, BeforeValidator(whole), Field(ge=1, lt=2**62)]
# One item stands for a list of one, and is written back that way.
_UNLISTED = PlainSerializer(lambda items: items[0] if len(items) == 1 else items)
_SOME = Field(min_length=1)
Reals = Annotated[list[Real], _SOME, BeforeValidator(_listed), _UNLISTED]
Widths = Annotated[list[Annotated[Real, Field(ge=0)]], _SOME, BeforeValidator(_listed), _UNLISTED]
Column = Annotated[int | str, BeforeValidator(_column)]
Positive = Annotated[Real, Field(gt=0)]
Flag = Annotated[bool, BeforeValidator(flag)]
Names = Annotated[list[Annotated[str, BeforeValidator(str)]], BeforeValidator(_optional_list)]
Logger = Annotated[str, _one_of("tensorboard", "csv")]


class Part(BaseModel):
    """A mapping in a config."""

    model_config = ConfigDict(extra="forbid", frozen=True)


class Cloud(Part):
    """A way to make initial particles. `DIM` is their number of coordinates, if it is fixed."""

    DIM: ClassVar[int | None] = None


class Normal(Cloud):
    """Independent normal coordinates."""

    name: Literal["normal"] = "normal"
    mean: Reals = [0.0]
    std: Widths = [1.0]


class Point(Cloud):
    """All particles in one place."""

    name: Literal["point"] = "point"
    value: Reals = [0.0]


class Uniform(Cloud):
    """Uniform on a box."""

    name: Literal["uniform"] = "uniform"
    low: Reals = [0.0]
    high: Reals = [1.0]

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        size = max(len(self.low), len(self.high))
        ends = zip(self.low * size, self.high * size, strict=False)
        if {len(self.low), len(self.high)} <= {1, size} and any(a >= b for a, b in ends):
            raise ValueError(f"needs low below high, not {self.low} and {self.high}")
        return self


class Sphere(Cloud):
    """Uniform on a sphere round `mean`."""

    name: Literal["sphere"] = "sphere"
    radius: Positive = 1.0
    mean: Reals = [0.0]


class Plummer(Cloud):
    """Positions and velocities of a Plummer sphere in equilibrium, with G = 1."""

    DIM = 6
    name: Literal["plummer"] = "plummer"
    scale: Positive = 1.0
    mass: Positive = 1.0
    mean: Reals = [0.0]


class Maxwellian(Cloud):
    """A position on [0, period) whose density has a cosine ripple, and a normal velocity."""

    DIM = 2
    name: Literal["maxwellian"] = "maxwellian"
    period: Positive = 2 * math.pi
    amplitude: Annotated[Real, Field(ge=-1, le=1)] = 0.0
    mode: Count = 1
    mean: Real = 0.0
    std: Annotated[Real, Field(ge=0)] = 1.0
    quiet: Flag = False


class File(Cloud):
    """The arguments of `read_cloud`."""

    name: Literal["file"] = "file"
    path: str
    columns: Annotated[list[Column], _SOME, BeforeValidator(_listed)] | None = None
    decimal: Literal[".", ","] | None = None
    header: Flag | None = None


class Function(Cloud):
    """A user's function of the count, by its import path. A config writes the arguments flat."""

    name: str
    arguments: dict[str, object]

    @model_serializer
    def _flat(self) -> dict[str, object]:
        return {"name": self.name, **self.arguments}


Drawn = Normal | Point | Uniform | Sphere | Plummer | Maxwellian


class Population(Part):
    """A cloud, its size, and the constant coordinates that follow its own. Written flat too."""

    OWN_KEYS: ClassVar[tuple[str, ...]] = ("share", "count", "label")
    cloud: Drawn | File | Function
    share: Positive | None = None
    count: Count | None = None
    label: Reals | None = None

    @model_validator(mode="after")
    def _sized_once(self) -> Self:
        if self.share is not None and self.count is not None:
            raise ValueError("has a share and a count; keep one, or set the other to null")
        return self

    @model_serializer(mode="wrap")
    def _flat(self, serialize: SerializerFunctionWrapHandler) -> dict[str, object]:
        own = serialize(self)
        return own.pop("cloud") | {key: value for key, value in own.items() if value is not None}


class Populations(Part):
    """Several clouds, by the names that the user gives them."""

    name: Literal["populations"] = "populations"
    populations: dict[str, Population]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (groups := self.populations.values()):
            raise ValueError("needs a population, as in {populations: {first: {name: normal}}}")
        if len(widths := {len(group.label or ()) for group in groups}) > 1:
            raise ValueError(f"has labels of {sorted(widths)} numbers; give all as many")
        shares = [group.share for group in groups if group.count is None]
        if None in shares and (taken := math.fsum(filter(None, shares))) >= 1:
            raise ValueError(f"has shares that add up to {taken:g} and leave none for the others")
        return self


CLOUDS: dict[str, type[Cloud]] = {
    "normal": Normal,
    "point": Point,
    "uniform": Uniform,
    "sphere": Sphere,
    "plummer": Plummer,
    "maxwellian": Maxwellian,
    "file": File,
}


class Saving(Part):
    """Checkpoints."""

    every: Count = 1000


class Logging(Part):
    """What the `Monitor` logs, and where."""

    logger: Annotated[list[Logger], BeforeValidator(_loggers), _UNLISTED] = ["tensorboard"]
    every: Count | None = None
    observables: dict[str, str] = {}


class Snapshots(Part):
    """When the particles are written, and how many of them."""

    times: Annotated[list[Real], BeforeValidator(_optional_list)] = []
    interval: Positive | None = None
    particles: Count | None = None


class Picture(Part):
    """What pictures show. The keys are those of `Monitor(picture=...)`."""

    names: Names = []
    axes: Annotated[list[Column], BeforeValidator(_optional_list)] = []
    kind: Annotated[str, _one_of("auto", "density", "radial", "phase", "sphere")] = "auto"
    weight: Column | None = None
    label: Column | None = None
    populations: Names = []
    limits: Annotated[list[list[Real] | None], BeforeValidator(_limits)] = []


class Config(Part):
    """A run. `model` holds a name and the arguments of that class."""

    version: Annotated[int, BeforeValidator(whole)] = VERSION
    model: dict[str, object]
    initial: Drawn | File | Function | Populations = Normal()
    particles: Count = 10_000
    dim: Count | None = None
    t0: Real = 0.0
    t1: Real = 1.0
    dt: Positive = 0.01
    seed: Annotated[int, BeforeValidator(whole), Field(ge=0, lt=2**63)] | None = 0
    # The job checks it against the solver's table, which cannot be imported without torch.
    scheme: Annotated[str, BeforeValidator(lambda value: fold(str(value)))] = "euler"
    check_step: Flag = True
    compile: Annotated[Literal["auto"] | bool, BeforeValidator(_compile)] = "auto"
    dtype: Annotated[str, _one_of("float32", "float64")] = "float32"
    device: Annotated[str, _one_of("auto", "cpu", "cuda", "mps")] = "auto"
    checkpoint: Saving = Saving()
    log: Logging = Logging()
    snapshots: Snapshots = Snapshots()
    picture: Picture = Picture()
    python_path: Annotated[list[str], BeforeValidator(_listed), _UNLISTED] = []

    @property
    def label_width(self) -> int:
        """The number of coordinates that the populations' labels take up, at the end."""
        if not isinstance(self.initial, Populations):
            return 0
        return len(next(iter(self.initial.populations.values())).label or ())
