"""The initial cloud: its populations, their sizes, and each rank's rows of it."""

import math
import warnings
from collections.abc import Mapping
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from torchmv._app import clouds, machine
from torchmv._app.config import Source
from torchmv._app.imports import Importer
from torchmv._app.model import arguments_for, seed_generators
from torchmv._app.schema import Config, File, Function, Population, Populations, Sphere
from torchmv._files import memory_to_read, read_cloud

# Populations, or the particles (n, d) of some of them, by their dotted keys in the config.
Groups = dict[str, Population]
Tables = Mapping[str, Tensor]


def prepare(
    config: Config, source: Source, importer: Importer, required: int | None, saved: Tensor | None
) -> tuple[Config, Tensor | None]:
    """The config with `particles`, `dim` and all paths resolved, and the cloud (N, d) on the CPU.

    The cloud is None if each rank can draw its own rows later. `required` is the model's d, and
    `saved` holds the particles of a run that is resumed.
    """
    groups, tables = _groups(config), {}
    if saved is not None:
        if len(saved) != config.particles:
            raise source.error("particles", f"differs from the {len(saved):,} that were saved")
        dim = _dimension(config, source, required, {"initial": saved.shape[-1]})
        return config.model_copy(update={"dim": dim}), saved

    for key, group in groups.items():
        if isinstance(group.cloud, File):
            groups[key], tables[key] = _read(group, key, config, source)
    config = config.model_copy(update={"particles": _total(groups, config, source)})
    counts = _counts(groups, config.particles)
    for index, (key, group) in enumerate(groups.items()):
        if counts[key] < 1:
            raise source.error(key, f"gets none of the {config.particles:,} particles; use more")
        if isinstance(group.cloud, Function):
            machine.require_host(8 * counts[key], f"making {key}", "use fewer particles")
            # Another seed than the model's, and than the other populations'.
            seed_generators((_seed(config) + 0x9E3779B1 * (index + 1)) % 2**63)
            groups[key], tables[key] = _call(group, key, counts[key], config, source, importer)

    dim = _dimension(config, source, required, _widths(groups, tables))
    if dim is None:
        on_sphere = any(isinstance(group.cloud, Sphere) for group in groups.values())
        dim = (3 if on_sphere else 1) + config.label_width
    if dim <= config.label_width:
        raise source.error("initial", f"has labels that fill all {dim} coordinates; raise dim")
    initial = config.initial
    if isinstance(initial, Populations):
        resolved = dict(zip(initial.populations, groups.values(), strict=True))
        initial = Populations(populations=resolved)
    else:
        initial = groups["initial"].cloud
    config = config.model_copy(update={"initial": initial, "dim": dim})
    if not tables:
        return config, None
    machine.require_host(16 * dim * config.particles, "the initial cloud", "use fewer particles")
    return config, draw(config, range(config.particles), torch.device("cpu"), tables)


def draw(config: Config, rows: range, device: torch.device, tables: Tables | None = None) -> Tensor:
    """Some rows (len(rows), d) of a prepared config's cloud, where populations follow in order."""
    assert config.dim is not None
    groups, pieces = _groups(config), []
    starts = accumulate(_counts(groups, config.particles).values(), initial=0)
    for (key, group), (start, stop) in zip(groups.items(), pairwise(starts), strict=True):
        if not (own := range(max(start, rows.start), min(stop, rows.stop))):
            continue
        draws = clouds.Draws(_seed(config), own, getattr(torch, config.dtype), device)
        if isinstance(group.cloud, File | Function):
            assert tables is not None
            x = tables[key][own.start - start : own.stop - start]
        else:
            x = clouds.draw(group.cloud, draws, config.dim - config.label_width, range(start, stop))
        if group.label is not None:
            x = torch.cat([x, draws.constant(group.label).expand(len(x), -1)], dim=-1)
        pieces.append(x)
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces)


def _seed(config: Config) -> int:
    assert config.seed is not None
    return config.seed


def _groups(config: Config) -> Groups:
    """The populations. A plain cloud is the only one."""
    if isinstance(config.initial, Populations):
        return {f"initial.populations.{k}": v for k, v in config.initial.populations.items()}
    return {"initial": Population(cloud=config.initial)}


def _total(groups: Groups, config: Config, source: Source) -> int:
    """The number of particles, which the populations set if each has a count."""
    if any(group.count is None for group in groups.values()):
        return config.particles
    total = sum(group.count or 0 for group in groups.values())
    if "particles" in source.entries and config.particles != total:
        cause = "the file sets" if "initial" in groups else "the populations' counts set"
        warnings.warn(
            f"{source.place('particles')}: particles is {config.particles:,}, but {cause} the "
            f"number: {total:,}",
            stacklevel=1,
        )
    return total


def _counts(groups: Groups, total: int) -> dict[str, int]:
    """The size of each population. Those without a count divide the rest by their shares."""
    counts = {key: group.count or 0 for key, group in groups.items()}
    shares = {key: group.share for key, group in groups.items() if group.count is None}
    unset = sum(share is None for share in shares.values())
    default = (1 - math.fsum(filter(None, shares.values()))) / max(unset, 1)
    ends = list(accumulate((share or default for share in shares.values()), initial=0.0))
    rest = total - sum(counts.values())
    for key, (low, high) in zip(shares, pairwise(ends), strict=True):
        counts[key] = round(rest * (high / ends[-1])) - round(rest * (low / ends[-1]))
    return counts


def _read(group: Population, key: str, config: Config, source: Source) -> tuple[Population, Tensor]:
    """A population with its file's full path and its count, and the file's particles."""
    file = group.cloud
    assert isinstance(file, File)
    path = source.locate(f"{key}.path", file.path)
    if not path.is_file():
        raise source.error(f"{key}.path", f"names {path}, which is not a file")
    machine.require_host(memory_to_read(path), f"reading {path}", "use a smaller file")
    x = read_cloud(path, file.columns, decimal=file.decimal, header=file.header)
    if group.share is not None or group.count not in (None, len(x)):
        raise source.error(key, f"has the {len(x):,} particles of its file; drop count and share")
    x = x.to(getattr(torch, config.dtype))
    if not (finite := x.isfinite().all(-1)).all():
        raise ValueError(
            f"{path}: particle {int(finite.int().argmin())} (from 0) is too large for float32; "
            "set dtype to float64"
        )
    file = file.model_copy(update={"path": str(path)})
    return group.model_copy(update={"cloud": file, "count": len(x)}), x


def _call(
    group: Population, key: str, count: int, config: Config, source: Source, importer: Importer
) -> tuple[Population, Tensor]:
    """A population with its function's arguments resolved, and the particles that it returns."""
    assert isinstance(group.cloud, Function)
    function, name = importer.load(f"{key}.name", group.cloud.name)
    if not callable(function):
        raise source.error(f"{key}.name", f"names {name}, which is not a function")
    reserved = () if key == "initial" else Population.OWN_KEYS
    arguments = arguments_for(function, source, key, positional=1, reserved=reserved)
    try:
        found = function(count, **arguments)
    except Exception as error:
        raise source.error(key, f"failed in {name}: {type(error).__name__}: {error}") from error
    try:
        x = torch.as_tensor(found, dtype=torch.float64 if isinstance(found, list) else None)
    except (TypeError, ValueError, RuntimeError):
        raise source.error(key, f"needs an array from {name}, not {found!r:.60}") from None
    if x.ndim not in (1, 2) or len(x) != count or x.is_complex() or not x.numel():
        got = f"{tuple(x.shape)} of {x.dtype}"
        raise source.error(key, f"needs a real array ({count}, d) from {name}, not {got}")
    x = x.detach().cpu().to(getattr(torch, config.dtype)).reshape(count, -1)
    if not (finite := x.isfinite().all(-1)).all():
        row = int(finite.int().argmin())
        raise source.error(key, f"got particle {row} from {name}, not finite in {config.dtype}")
    return group.model_copy(update={"cloud": Function(name=name, arguments=arguments)}), x


def _widths(groups: Groups, tables: Tables) -> dict[str, int]:
    """The number of coordinates, labels included, by each key that implies one."""
    widths: dict[str, int] = {}
    for key, group in groups.items():
        if key in tables:
            own = {f"{key}.path" if isinstance(group.cloud, File) else key: tables[key].shape[-1]}
        else:
            own = {key: group.cloud.DIM} if group.cloud.DIM else {}
            own |= {f"{key}.{k}": len(v) for k, v in group.cloud if isinstance(v, list) and v[1:]}
        widths |= {name: width + len(group.label or ()) for name, width in own.items()}
    return widths


def _dimension(
    config: Config, source: Source, required: int | None, widths: dict[str, int]
) -> int | None:
    """The d on which the model, the config's `dim` and the cloud all agree, if any states one."""
    stated = [(key, d) for key, d in ({"model": required, "dim": config.dim} | widths).items() if d]
    for key, dim in stated[1:]:
        if dim != stated[0][1]:
            columns = f"{key.removesuffix('path')}columns"
            remedy = f"choose with {columns}" if key.endswith(".path") else "make them agree"
            label = " with the label" if config.label_width and key in widths else ""
            other = f"{stated[0][0]} has {stated[0][1]}"
            raise source.error(key, f"gives {dim} coordinates{label}, but {other}; {remedy}")
    return stated[0][1] if stated else None
