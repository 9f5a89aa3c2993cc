"""The keys of a config, their types and their defaults. Format version 1."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    model_validator,
)

from torchmv._app.document import Thousands, scalar
from torchmv._files.text import fold, suggest

VERSION = 1


def number(value: Any) -> int | float:
    """A number, also from one in quotes."""
    found = scalar(value.strip()) if isinstance(value, str) else value
    if isinstance(found, bool) or not isinstance(found, int | float) or found != found:
        hint = "; write it like 0.5, 1e-3 or 1_000_000" if isinstance(found, str) else ""
        raise ValueError(f"must be a number, not {_shown(value)}{hint}")
    return found


def whole(value: Any) -> int:
    """An integer, also from 1e6."""
    found = number(value)
    if isinstance(found, Thousands):
        raise ValueError(f"is ambiguous as {found:.3f}; write {found:.0f} or {found:.0f}_000")
    if isinstance(found, float) and not (math.isfinite(found) and found.is_integer()):
        raise ValueError(f"must be a whole number, not {found}")
    return int(found)


def flag(value: Any) -> bool:
    """True or false, also from yes, no, on and off."""
    word = str(value).strip().lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError(f"must be true or false, not {_shown(value)}")
    return word in ("true", "yes", "on", "1")


def _shown(value: Any) -> str:
    return "empty" if value is None else repr(value)[:60]


def _one_of(*names: str) -> BeforeValidator:
    def choose(value: Any) -> str:
        if fold(str(value)) not in names:
            raise ValueError(f"cannot be {_shown(value)}; {suggest(str(value), names)}")
        return fold(str(value))

    return BeforeValidator(choose)


def _compile(value: Any) -> bool | str:
    try:
        return "auto" if fold(str(value)) == "auto" else flag(value)
    except ValueError:
        raise ValueError(f"must be auto, true or false, not {_shown(value)}") from None


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _loggers(value: Any) -> list[Any]:
    return [name for name in _listed(value) if fold(str(name)) not in ("none", "false")]


def _column(value: Any) -> int | str:
    return value if isinstance(value, str) else whole(value)


Real = Annotated[float, BeforeValidator(number), Field(allow_inf_nan=False)]
Count = Annotated[int, BeforeValidator(whole), Field(ge=1, lt=2**62)]
# One item stands for a list of one, and is written back that way.
_UNLISTED = PlainSerializer(lambda items: items[0] if len(items) == 1 else items)
_SOME = Field(min_length=1)
Reals = Annotated[list[Real], _SOME, BeforeValidator(_listed), _UNLISTED]
Widths = Annotated[list[Annotated[Real, Field(ge=0)]], _SOME, BeforeValidator(_listed), _UNLISTED]
Column = Annotated[int | str, BeforeValidator(_column)]
Logger = Annotated[str, _one_of("tensorboard", "csv")]


class Part(BaseModel):
    """A mapping in a config."""

    model_config = ConfigDict(extra="forbid", frozen=True)


class Normal(Part):
    """Independent normal coordinates."""

    name: Literal["normal"] = "normal"
    mean: Reals = [0.0]
    std: Widths = [1.0]


class Point(Part):
    """All particles in one place."""

    name: Literal["point"] = "point"
    value: Reals = [0.0]


class Uniform(Part):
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


class File(Part):
    """The arguments of `read_cloud`."""

    name: Literal["file"] = "file"
    path: str
    columns: Annotated[list[Column], _SOME, BeforeValidator(_listed)] | None = None
    decimal: Literal[".", ","] | None = None
    header: Annotated[bool, BeforeValidator(flag)] | None = None


CLOUDS: dict[str, type[Part]] = {"normal": Normal, "point": Point, "uniform": Uniform, "file": File}


class Saving(Part):
    """Checkpoints."""

    every: Count = 1000


class Logging(Part):
    """What the `Monitor` logs, and where."""

    logger: Annotated[list[Logger], BeforeValidator(_loggers), _UNLISTED] = ["tensorboard"]
    every: Count | None = None
    observables: dict[str, str] = {}


class Config(Part):
    """A run. `model` holds a name and the arguments of that class."""

    version: Annotated[int, BeforeValidator(whole)] = VERSION
    model: dict[str, Any]
    initial: Normal | Point | Uniform | File = Normal()
    particles: Count = 10_000
    dim: Count | None = None
    t0: Real = 0.0
    t1: Real = 1.0
    dt: Annotated[Real, Field(gt=0)] = 0.01
    seed: Annotated[int, BeforeValidator(whole), Field(ge=0, lt=2**63)] | None = 0
    scheme: Annotated[Literal["euler", "tamed", "heun"], _one_of("euler", "tamed", "heun")] = (
        "euler"
    )
    compile: Annotated[Literal["auto"] | bool, BeforeValidator(_compile)] = "auto"
    dtype: Annotated[str, _one_of("float32", "float64")] = "float32"
    device: Annotated[str, _one_of("auto", "cpu", "cuda", "mps")] = "auto"
    checkpoint: Saving = Saving()
    log: Logging = Logging()
    python_path: Annotated[list[str], BeforeValidator(_listed), _UNLISTED] = []
