"""The paper's scheme in plain float64 NumPy, sharing no code with the package."""

import numpy as np

PAPER = {"lam": 15.0, "alpha": 0.9, "beta": 1.0, "gamma": 1.0, "mu": 0.4, "lam1": 0.9, "k1": 1.0, "tau": 0.5}


def diffuse(c, x):
    fluxes = [c * (np.roll(x, -1, axis) - x) for axis in range(x.ndim)]
    return sum(flux - np.roll(flux, 1, axis) for axis, flux in enumerate(fluxes))


def transfer(kernel, shape):
    padded = np.pad(kernel, [(0, n - k) for n, k in zip(shape, kernel.shape, strict=True)])
    return np.fft.fftn(np.roll(padded, [-(k // 2) for k in kernel.shape], range(len(shape))))


def fractional_symbols(alpha, shape):
    omegas = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij", sparse=True)
    return [np.abs(2 * np.sin(w / 2)) ** alpha * np.exp(0.5j * np.pi * alpha * np.sign(w)) for w in omegas]


def solve(f, kernel, steps, substeps=2, **changes):
    lam, alpha, beta, gamma, mu, lam1, k1, tau = (PAPER | changes).values()
    u = v = np.asarray(f, np.float64)
    peak = u.max()
    otf = transfer(kernel, u.shape)
    source = tau * lam * otf.conj() * np.fft.fftn(u)
    inertia = 1 + tau * lam * np.abs(otf) ** 2
    symbols = fractional_symbols(alpha, u.shape)
    u_hat = np.fft.fftn(u)
    for _ in range(steps):
        driven = lam1 * (np.abs(u) / peak) ** mu
        for _ in range(substeps):
            a = driven + (1 - lam1) * (np.abs(v) / peak) ** gamma
            v = v + tau / substeps * diffuse(np.minimum(a, substeps / (2 * u.ndim * tau)), v)
        energy = sum(np.fft.ifftn(symbol * u_hat).real ** 2 for symbol in symbols)
        c = (np.abs(v) / peak) ** gamma / (1 + k1 * energy ** (beta / 2))
        u_hat = (np.fft.fftn(u + tau * diffuse(c, u)) + source) / inertia
        u = np.fft.ifftn(u_hat).real
    return u, v
