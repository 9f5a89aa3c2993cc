"""The initial cloud: its size, and each rank's share of it."""

import warnings

import torch
from torch import Tensor

from torchmv._app import machine
from torchmv._app.config import Source
from torchmv._app.schema import Config, File, Normal, Point
from torchmv._files import read_cloud
from torchmv._solver.noise import initial_draws


def read_file(config: Config, source: Source) -> tuple[Config, Tensor]:
    """The config with the file's full path and its count, and the cloud (N, d) on the CPU."""
    file = config.initial
    assert isinstance(file, File)
    path = source.locate("initial.path", file.path)
    if not path.is_file():
        raise source.error("initial.path", f"names {path}, which is not a file")
    # Arrays are widened to float64; a table is held as text, lines and cells at once.
    growth = 3 if path.suffix.lower() in (".npy", ".pt", ".pth") else 10
    machine.require_host(growth * path.stat().st_size, f"reading {path}", "use a smaller file")
    cloud = read_cloud(path, file.columns, decimal=file.decimal, header=file.header)
    if "particles" in source.entries and config.particles != len(cloud):
        warnings.warn(
            f"{source.place('particles')}: particles is {config.particles:,}, but the file sets "
            f"the number: {len(cloud):,}",
            stacklevel=1,
        )
    cloud = cloud.to(getattr(torch, config.dtype))
    if not (finite := cloud.isfinite().all(-1)).all():
        raise ValueError(
            f"{path}: particle {int(finite.int().argmin())} (from 0) is too large for float32; "
            "set dtype to float64"
        )
    update = {"initial": file.model_copy(update={"path": str(path)}), "particles": len(cloud)}
    return config.model_copy(update=update), cloud


def dimension(config: Config, source: Source, required: int | None, cloud: Tensor | None) -> int:
    """The d on which the model (`required`), the config's `dim` and the cloud all agree."""
    claims = {"model": required, "dim": config.dim}
    if cloud is not None:
        claims["initial.path"] = cloud.shape[-1]
    elif not isinstance(config.initial, File):
        lists = {key: value for key, value in config.initial if isinstance(value, list)}
        claims |= {f"initial.{key}": len(value) for key, value in lists.items() if len(value) > 1}
    stated = [(key, dim) for key, dim in claims.items() if dim is not None]
    for key, dim in stated[1:]:
        if dim != stated[0][1]:
            remedy = "choose with initial.columns" if key == "initial.path" else "make them agree"
            raise source.error(
                key, f"gives {dim} coordinates, but {stated[0][0]} has {stated[0][1]}; {remedy}"
            )
    return stated[0][1] if stated else 1


def draw(config: Config, rows: range, device: torch.device) -> Tensor:
    """The particles `rows` of a normal, point or uniform cloud, shape (len(rows), d)."""
    cloud, dtype = config.initial, getattr(torch, config.dtype)
    assert not isinstance(cloud, File)
    assert config.seed is not None
    assert config.dim is not None

    def tensor(values: list[float]) -> Tensor:
        return torch.tensor(values, dtype=dtype, device=device)

    if isinstance(cloud, Point):
        return tensor(cloud.value).expand(len(rows), config.dim).contiguous()
    x = initial_draws(
        config.seed,
        len(rows),
        config.dim,
        offset=rows.start,
        dtype=dtype,
        device=device,
        uniform=not isinstance(cloud, Normal),
    )
    if isinstance(cloud, Normal):
        return x.mul_(tensor(cloud.std)).add_(tensor(cloud.mean))
    return x.mul_(tensor(cloud.high) - tensor(cloud.low)).add_(tensor(cloud.low))
