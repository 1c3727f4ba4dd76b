"""The paper's step at 512², forward and backward, beside the same step in PyTorch. It needs `torch`."""

import argparse
import functools

import jax
import numpy as np
import torch

import nlrd_jax as nlrd
from benchmarks.step import KERNEL, STEPS, loss, problem
from benchmarks.timing import race, row
from nlrd_jax._numerics.compiling import WIDE_VECTORS, supported
from tests import reference


def power(x, exponent, floor):
    return torch.exp(exponent / 2 * torch.log(x + floor))


def diffuse(c, x):
    fluxes = [c * (torch.roll(x, -1, axis) - x) for axis in (0, 1)]
    return sum(flux - torch.roll(flux, 1, axis) for axis, flux in enumerate(fluxes))


def local_part(u, v, down, across, peak, beta, gamma):
    """All of a step but its FFTs, which `torch.compile` does not generate."""
    driven = 0.9 * power((u / peak) ** 2, 0.4, 1e-14)
    for _ in range(2):
        a = driven + 0.1 * power((v / peak) ** 2, gamma, 1e-14)
        v = v + diffuse(torch.clamp(a / 4, max=0.25), v)
    c = power((v / peak) ** 2, gamma, 1e-14) / (1 + power(down**2 + across**2, beta, 1e-8))
    return u + diffuse(c, u) / 2, v


def solve(local, f, otf, lam, beta, alpha, gamma):
    symbols = []
    for omega in torch.fft.fftfreq(len(f))[:, None], torch.fft.rfftfreq(f.shape[1])[None]:
        size = (omega != 0) * (2 * torch.sin(torch.pi * omega).abs()).clamp(min=1e-9) ** alpha
        turn = torch.pi / 2 * alpha * omega.sign()
        symbols.append(torch.complex(size * turn.cos(), size * turn.sin() * (omega.abs() < 0.5)))
    u, v, u_hat, peak = f, f, torch.fft.rfft2(f), f.max()
    source, inverse = lam / 2 * otf.conj() * u_hat, 1 / (1 + lam / 2 * otf.abs() ** 2)
    for _ in range(STEPS):
        explicit, v = local(u, v, *(torch.fft.irfft2(x * u_hat) for x in symbols), peak, beta, gamma)
        u_hat = (torch.fft.rfft2(explicit) + source) * inverse
        u = torch.fft.irfft2(u_hat)
    return u


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=512)
    f, model = problem(parser.parse_args().size), nlrd.NLRD()
    image = torch.tensor(np.asarray(f))
    otf = torch.tensor(reference.transfer(KERNEL, f.shape)[:, : f.shape[1] // 2 + 1], dtype=torch.complex64)
    values = torch.tensor([model.lam, model.beta, model.alpha, model.gamma])

    def forward(local):
        with torch.no_grad():
            return solve(local, image, otf, *values)

    def gradient(local):
        free = values.clone().requires_grad_()
        return torch.autograd.grad(((solve(local, image, otf, *free) - image) ** 2).mean(), free)[0]

    fused, ours = torch.compile(local_part), jax.jit(jax.grad(loss), compiler_options=supported(WIDE_VECTORS))
    difference = np.asarray(nlrd.solve(model, f, KERNEL, steps=STEPS).u) - forward(fused).numpy()
    print(f"The results differ by {np.sqrt(np.mean(difference**2)):.1g} gray levels, as a root mean square.")
    row("ms a step", "nlrd-jax", "PyTorch", "with torch.compile", "how many times as fast")
    for theirs, own in (
        (forward, lambda: nlrd.solve(model, f, KERNEL, steps=STEPS)),
        (gradient, lambda: ours(model, f)),
    ):
        runs = own, functools.partial(theirs, local_part), functools.partial(theirs, fused)
        times = list(race(dict(enumerate(runs)), 9).values())
        row(theirs.__name__, *(1e3 * x / STEPS for x in times), min(times[1:]) / times[0])


if __name__ == "__main__":
    main()
