"""Draw docs/images/pictures.png: each kind of picture, of a cloud that is made to suit it."""

import math
from pathlib import Path

import numpy as np
import torch
from PIL import Image

import torchmv as mv
from torchmv._monitoring import pictures
from torchmv._monitoring.view import view_of

N = 200_000


def drawn(title, x, circles=None, **options):
    view = view_of(options, x.shape[-1])
    return pictures.pixels(pictures.draw(mv.Law(x), view=view, circles=circles, title=title))


def main():
    torch.manual_seed(0)
    sign = torch.tensor([1.0, -1.0]).repeat(N // 2)[:, None]
    core = torch.randn(N, 2) * torch.rand(N, 1).sqrt()
    core[: N // 3] *= 0.05
    pair = torch.cat([0.15 * torch.randn(N, 2) + sign * torch.tensor([0, 0.5]), sign], -1)
    angle, v = 2 * math.pi * torch.rand(N), torch.randn(N)
    streaming = torch.stack([angle - 0.2 * angle.sin() + 3 * v, v], -1)
    directions = torch.nn.functional.normalize(torch.randn(N, 3) + 1, dim=-1)
    species = torch.cat([0.6 * torch.randn(N, 2) + sign * torch.tensor([1, 0.2]), sign], -1)
    names = ["inhibitory", "excitatory"]
    panels = [
        drawn("kind: radial", core, names=["x", "y"]),
        drawn("weight: circulation", pair, names=["x", "y", "circulation"], weight="circulation"),
        drawn("kind: phase", streaming, [(0, 2 * math.pi), None], names=["x", "v"]),
        drawn("kind: sphere", directions, names=["x", "y", "z"]),
        drawn("a label", species, names=["v", "w"], populations=names),
        drawn("a label, and axes: [v]", species, names=["v", "w"], populations=names, axes=["v"]),
    ]
    sheet = np.concatenate([np.concatenate(panels[row : row + 2], axis=1) for row in (0, 2, 4)])
    path = Path(__file__).parents[2] / "docs/images/pictures.png"
    Image.fromarray(sheet).quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


if __name__ == "__main__":
    main()
