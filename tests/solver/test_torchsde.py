"""The schemes against torchsde's, whose batch is our cloud, on the same increments."""

import pytest
import torch
import torchsde
from support import Equation, cloud

import torchmv as mv

STEPS, N = 8, 30


def drift(t, x, mean):
    return t + mean.sin() - x


# Milstein's central difference is exact for a quadratic.
DIFFUSIONS = {
    "quadratic": lambda t, x, mean: 0.5 + t * x + 0.1 * x**2,
    "diagonal": lambda t, x, mean: (x + t * mean).cos(),
    "general": lambda t, x, mean: ((x.flip(-1) + mean)[..., None] * torch.arange(3) + t).cos(),
}


@pytest.mark.parametrize(
    ("sde_type", "ours", "theirs", "noise", "common"),
    [
        *((kind, "milstein", "milstein", "quadratic", False) for kind in ("ito", "stratonovich")),
        *(
            (*schemes, noise, common)
            for schemes in [
                ("ito", "euler", "euler"),
                ("stratonovich", "euler", "euler_heun"),
                ("stratonovich", "heun", "heun"),
            ]
            for noise in ("diagonal", "general")
            for common in (False, True)
        ),
    ],
)
def test_a_scheme_is_torchsdes(sde_type, ours, theirs, noise, common):
    b, columns = DIFFUSIONS[noise], 3 if noise == "general" else None
    x0, dw = cloud(N, 2), cloud(STEPS, 1 if common else N, columns or 2, seed=1) / STEPS**0.5

    class Theirs:
        noise_type = "general" if columns else "diagonal"

        def f(self, t, y):
            return drift(t, y, y.mean(0))

        def g(self, t, y):
            return b(t, y, y.mean(0))

    class Increments:
        shape, levy_area_approximation = (N, columns or 2), "none"

        def __call__(self, start, end):
            return dw[round(float(start) * STEPS)].expand(self.shape)

    Theirs.sde_type, times = sde_type, torch.tensor([0.0, 1.0]).double()
    expected = torchsde.sdeint(Theirs(), x0, times, Increments(), method=theirs, dt=1 / STEPS)[-1]

    sde = Equation(
        lambda t, x, law: drift(t, x, law.mean()),
        **{"common" if common else "diffusion": lambda t, x, law: b(t, x, law.mean())},
        **{"common_noise_dim" if common else "noise_dim": columns},
        sde_type=sde_type,
    )
    given = {"common_increments" if common else "increments": dw}
    found = mv.solve(sde, x0, t1=1, dt=1 / STEPS, scheme=ours, check_step=False, **given).x
    torch.testing.assert_close(found, expected, atol=1e-12, rtol=1e-12)
