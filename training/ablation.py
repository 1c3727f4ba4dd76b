"""What each parameter and each extension buys: `python -m training.ablation [paper] [schedule] [bank]`.

Every variant is trained afresh, briefly, and scored on the held-out samples with the paper's three kernels.
"""

import argparse
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

import nlrd_jax as nlrd
from nlrd_jax import operators, samples
from nlrd_jax.models import FilterBank, ScheduledNLRD
from nlrd_jax.study.images import KERNELS
from training.pictures import training_set
from training.presets import Stage, train

Variants = Iterator[tuple[str, nlrd.Model]]


class GrayLevelBank(FilterBank):
    """Dark pixels count as textured, as the paper's gray-level factor has it."""

    gamma: np.ndarray = nlrd.parameter()

    def texture(self, problem, state, responses):
        level = operators.gray_level(state.u, problem.peak, self.gamma)
        return super().texture(problem, state, responses) - jnp.log(level.ravel())


class FractionalBank(FilterBank):
    """The paper's fractional detector is added to each filter's own."""

    alpha: np.ndarray = nlrd.parameter(high=1.0)
    share: np.ndarray = nlrd.parameter()

    def texture(self, problem, state, responses):
        energy = operators.fractional_energy(state.u_hat, self.alpha, state.u.shape).ravel()
        return jnp.logaddexp(
            super().texture(problem, state, responses), jnp.log(self.share * energy / problem.noise**2 + 1e-6)
        )


def score(model: nlrd.Model) -> float:
    results = []
    for name in samples.HELD_OUT:
        clean = samples.centre(samples.load(name), 256)
        for kernel in KERNELS.values():
            restored = nlrd.restore(
                nlrd.degrade(clean, kernel), kernel, model=model, noise=3, boundary="periodic", data_range=255
            )
            results.append(float(nlrd.psnr(restored, clean)))
    return float(np.mean(results))


def paper(pictures: list) -> Variants:
    def paper_degradation(clean, rng):
        return nlrd.Degradation(list(KERNELS.values())[rng.integers(3)])(clean, rng)

    yield "published constants and stopping rule", nlrd.load("paper")
    yield "published constants, 30 steps", nlrd.NLRD()
    four = ("lam", "beta", "alpha", "gamma")
    for names in (
        four[:1],
        *(("lam", name) for name in four[1:]),
        four,
        (*four, "mu", "lam1", "k1"),
    ):
        result = nlrd.fit(
            nlrd.NLRD(),
            pictures,
            degradation=paper_degradation,
            learn=names,
            updates=150,
            loss="log-mse",
            batch_size=3,
            crop=64,
        )
        yield (
            "learn " + " ".join(f"{name}={getattr(result.model, name):.2f}" for name in sorted(names)),
            result.model,
        )


def _without(start: nlrd.Model, pictures: list, rate: float, **fixed: float) -> nlrd.Model:
    held = start.replace(**{name: np.full_like(getattr(start, name), value) for name, value in fixed.items()})
    learn = [name for name in start.ranges if name not in fixed]
    return train(held, Stage(600, rate, crop=64), pictures, learn=learn).model


def schedule(pictures: list) -> Variants:
    start = ScheduledNLRD.untrained(10)
    yield "10 scheduled steps", _without(start, pictures, 0.06)
    yield "no gray level (gamma = 0)", _without(start, pictures, 0.06, gamma=0)
    yield "no fractional order (alpha = 1)", _without(start, pictures, 0.06, alpha=1)
    yield "no momentum", _without(start, pictures, 0.06, momentum=0)


def bank(pictures: list) -> Variants:
    start = FilterBank.untrained(steps=6, channels=8)
    yield "6 steps of a 3 x 3 bank, with context", _without(start, pictures, 0.04)
    yield "no context field", _without(FilterBank.untrained(steps=6, channels=0), pictures, 0.04)
    yield "no momentum", _without(start, pictures, 0.04, momentum=0)
    yield "no response to noise and kernel", _without(start, pictures, 0.04, response=0, wiener_response=0)
    yield (
        "with the gray-level factor",
        _without(GrayLevelBank(**vars(start), gamma=np.full(6, 0.2)), pictures, 0.04),
    )
    fractional = FractionalBank(**vars(start), alpha=np.full(6, 0.9), share=np.full(6, 0.1))
    yield "with the fractional detector", _without(fractional, pictures, 0.04)


def main() -> None:
    groups = {group.__name__: group for group in (paper, schedule, bank)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=list(groups))
    names, pictures = parser.parse_args().groups, training_set()
    for name in names:
        for label, model in groups[name](pictures):
            print(f"| {name} | {label} | {score(model):.2f} |", flush=True)


if __name__ == "__main__":
    main()
