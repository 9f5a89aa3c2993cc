"""The same projected method in JAX, Diffrax and torchsde, and two sums over all pairs.

Each peer uses the rolling recurrence for γ and Horner's rule for the drift, so none builds an
N × K matrix. Each function returns a job whose result is the final particles.
"""

import math

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import torch
import torchsde

jax.config.update("jax_enable_x64", True)
ORDER, DT = 20, 0.01


def convolution(x, xp):
    """The drift of the convolution model, for x (N,) and the array module xp."""
    envelope = xp.exp(-0.25 * x * x)
    before, term = 0.0, math.pi**-0.25 * envelope * envelope
    gamma = [term.mean()]
    for k in range(ORDER):
        before, term = term, math.sqrt(2 / (k + 1)) * x * term - math.sqrt(k / (k + 1)) * before
        gamma.append(term.mean())
    total = 0.0
    for k in reversed(range(ORDER + 1)):
        total = total * x + gamma[k] * (math.pi**0.25 / math.sqrt(2**k * math.factorial(k)))
    return total * envelope


HARMONICS = (1.0, 0.5, 0.25)


def kuramoto(x, xp):
    cos, sin = cos_1, sin_1 = xp.cos(x), xp.sin(x)
    total = 0.0
    for n, c in enumerate(HARMONICS, start=1):
        total = total + (n * c * sin.mean()) * cos - (n * c * cos.mean()) * sin
        cos, sin = cos * cos_1 - sin * sin_1, sin * cos_1 + cos * sin_1
    return total


def _jax_job(path, x0):
    """`path` maps a key and one system (N,) to its end. Several systems go through vmap."""
    x = jnp.asarray(x0[..., 0].cpu().numpy())
    keys = jax.random.key(0) if x.ndim == 1 else jax.random.split(jax.random.key(0), len(x))
    run = jax.jit(path if x.ndim == 1 else jax.vmap(path))
    return lambda: run(keys, x).block_until_ready()


def with_scan(drift, sigma, x0, steps):
    def step(x, key):
        noise = jax.random.normal(key, x.shape, x.dtype)
        return x + DT * drift(x, jnp) + sigma * math.sqrt(DT) * noise, None

    return _jax_job(lambda key, x: jax.lax.scan(step, x, jax.random.split(key, steps))[0], x0)


def with_diffrax(drift, sigma, x0, steps):
    def path(key, x):
        noise = diffrax.UnsafeBrownianPath(jax.ShapeDtypeStruct(x.shape, x.dtype), key)
        scale = lineax.DiagonalLinearOperator(jnp.full_like(x, sigma))
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: drift(y, jnp)),
            diffrax.ControlTerm(lambda t, y, _: scale, noise),
        )
        ts = jnp.arange(steps + 1, dtype=x.dtype) * DT
        options = {"stepsize_controller": diffrax.StepTo(ts), "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), ts[0], ts[-1], None, x, **options).ys[0]

    return _jax_job(path, x0)


class Additive(torch.nn.Module):
    """An equation for torchsde, whose batch is the particles."""

    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, drift, sigma):
        super().__init__()
        self.drift, self.sigma = drift, sigma

    def f(self, t, y):
        return self.drift(y)

    def g(self, t, y):
        return torch.full_like(y, self.sigma)

    def g_prod(self, t, y, dw):
        return self.sigma * dw


def torchsde_path(sde, x0, steps, dt, noise=None):
    if noise is None:
        options = {"size": x0.shape, "dtype": x0.dtype, "device": x0.device, "entropy": 0}
        noise = torchsde.BrownianInterval(0.0, steps * dt, dt=dt, **options)
    ts = torch.tensor([0.0, steps * dt], dtype=torch.float64, device=x0.device)
    return torchsde.sdeint(sde, x0, ts, bm=noise, method="euler", dt=dt)[-1]


def with_torchsde(drift, sigma, x0, steps):
    sde = Additive(lambda y: drift(y, torch), sigma)
    return torch.no_grad()(lambda: torchsde_path(sde, x0, steps, DT))


def gaussian_by_keops(x):
    from pykeops.torch import LazyTensor

    def job():
        squares = (LazyTensor(x[:, None]) - LazyTensor(x[None])).sqnorm2()
        return (-0.5 * squares).exp().sum(1) / len(x)

    return job


def gaussian_by_compiled_torch(x):
    @torch.compile(dynamic=False)
    def field(columns):
        squares = sum((column[:, None] - column) ** 2 for column in columns)
        terms = torch.exp(-0.5 * squares)
        # Inductor sums short rows faster than long ones.
        return terms.unflatten(1, (-1, math.gcd(len(x), 4000))).sum(2).sum(1) / len(x)

    columns = list(x.T.contiguous())
    return lambda: field(columns)[:, None]


def as_tensor(result):
    """Any peer's particles, as (*batch, N) in float64."""
    if isinstance(result, torch.Tensor):
        return result[..., 0].double().cpu()
    return torch.from_numpy(np.array(result, dtype=np.float64))
