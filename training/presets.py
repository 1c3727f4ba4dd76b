"""Remake a preset: `python -m training.presets balanced`.

Run it again after an interruption, and it resumes to the same result. All three presets share their
first stage, and `colour` is guided by the shipped `fast`. `validator` is `fast` half made.
With `--start`, only the last stage is run, on that model.
"""

import argparse
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import nlrd_jax as nlrd
from nlrd_jax._apply.selection import PlaneModels
from nlrd_jax.core._running import bare, run
from nlrd_jax.learning._constraints import constrain, unconstrain
from nlrd_jax.models.steered import Steered, SteeredColour
from nlrd_jax.physics._borders import padded
from training import networks, waves
from training.examples import Scenes
from training.pictures import colour_training_set, with_repeats

BATCH = 4
MATRICES = ("write", "local", "down", "mixing", "up", "prior_in", "prior_mid")
# The conditions that are 0 under an exact kernel. Learning only their rows leaves such results as they are.
KERNEL_ERROR = (14, 16, 17)


class Stage(NamedTuple):
    """The learning rate falls in a line, between two shares of its peak. `change` alters the model first.

    `repeats` adds pictures of patterns, and `found` and `focus` are the shares of scenes whose kernel, or
    whose focus map, is as wrong as one from a blind search. `shadows` is the share of photographs in linear
    light, and `kept` that of the stage's change that stays. If `rows` names some of the model's conditions,
    only the responses to those are learned.
    """

    name: str
    updates: int
    crop: int
    rates: tuple[float, float]
    open_share: float = 0.2
    change: Callable[[Steered], Steered] = lambda model: model
    repeats: bool = False
    found: float = 0.0
    focus: float = 0.0
    kept: float = 1.0
    shadows: float = 0.0
    rows: tuple[int, ...] = ()


def of_steps(model: Steered, rows: tuple[int, ...]) -> dict[str, np.ndarray]:
    """The parameters of these steps, in this order."""
    return {name: getattr(model, name)[list(rows)] for name in model.traits.per_step}


def grown(model: Steered, rows: tuple[int, ...] = (0, 0, 1, 1, 2, 2, 3, 3), channels: int = 48) -> Steered:
    """A model with repeated steps and a wider field. At first, nothing reads the new channels."""
    (layers, _, old), (width, _) = model.mixing.shape, model.read.shape
    new = Steered.untrained(steps=len(rows), width=width, channels=channels, layers=layers)
    values = of_steps(model, rows)
    values["bias"] = np.pad(values["bias"], [(0, 0)] * 3 + [(0, channels - old)])
    mixing = new.mixing.reshape(layers, 9, channels, channels).copy()
    mixing[..., :old] = 0
    mixing[:, :, :old, :old] = model.mixing.reshape(layers, 9, old, old)
    values["mixing"] = mixing.reshape(new.mixing.shape)
    values["down"] = np.hstack([model.down, new.down[:, old:]])
    values["up"] = np.pad(model.up, ((0, channels - old), (0, 0)))
    return model.replace(steps=len(rows), refills=3, fills=10, **values)


def lengthened(model: Steered, rows: tuple[int, ...] = (0, 1, 2, 2, 3)) -> Steered:
    """A model with a repeated step."""
    values = of_steps(model, rows)
    return model.replace(steps=len(rows), fills=6, **values)


def pruned(model: Steered, rows: tuple[int, ...] = (0, 1, 3), filters: int = 24) -> Steered:
    """A model with fewer steps and filters, and a single convolution."""
    values, n = of_steps(model, rows), model.gain.shape[1]

    def kept(groups: int, total: int) -> list[int]:
        return [i for i in range(total) if i >= groups * n or i % n < filters]

    values |= {name: values[name][:, :filters] for name in ("filters", "gain", "k", "beta")}
    values["response"] = values["response"][..., kept(3, model.response.shape[-1])]
    values |= {"bias": values["bias"][:, :2], "mixing": model.mixing[:1], "local": model.local[:0]}
    values |= {"write": model.write[kept(2, len(model.write))], "read": model.read[:, :filters]}
    return model.replace(steps=len(rows), refills=1, fills=5, **values)


def widened(model: Steered) -> Steered:
    """A model with all the conditions and responses, if it is an older one. The new ones start at 0."""
    (layers, _, channels), (width, _) = model.mixing.shape, model.read.shape
    new = Steered.untrained(
        steps=model.steps, filters=model.gain.shape[1], width=width, channels=channels, layers=layers
    )
    shapes = {name: getattr(new, name).shape for name in ("response", "bias", "wiener_response")}
    return model.replace(**{name: padded(getattr(model, name), shape) for name, shape in shapes.items()})


def last(name: str, updates: int, rate: float) -> Stage:
    """A late stage, on every kind of scene."""
    return Stage(f"{name}-all", updates, 64, (rate, 0), 0.3, widened, name == "best", 0.08, 0.02)


def in_shadows(name: str, updates: int, rate: float) -> Stage:
    """That stage again, with photographs in linear light."""
    return last(name, updates, rate)._replace(name=f"{name}-shadows", shadows=0.15)


# Small crops teach most for their cost. Large ones, at the end, leave wide kernels an interior.
START = Steered.untrained(steps=4, fine_layers=1).replace(refills=2)
FOLLOWER = SteeredColour.untrained(steps=1, filters=8, channels=16, layers=1).replace(refills=1, fills=2)
TRUNK = Stage("trunk", 6000, 64, (1, 1 - 0.85 * 6 / 21))
VALIDATOR = [
    TRUNK,
    Stage("fast", 4000, 64, (0.8, 0.2), change=pruned),
    Stage("fast-end", 600, 96, (0.2, 0), 0.5),
]
RECIPES = {
    "validator": VALIDATOR,
    "fast": [
        *VALIDATOR,
        Stage("fast-slim", 14000, 64, (0.6, 0.08), 0.25, lambda model: pruned(model, (0, 1, 2), 16)),
        Stage("fast-slim-end", 1500, 96, (0.08, 0), 0.5),
        last("fast", 9000, 0.2),
        in_shadows("fast", 5000, 0.07),
    ],
    "balanced": [
        TRUNK,
        Stage("balanced", 7000, 64, (0.7, 0.28)),
        Stage("balanced-end", 1500, 96, (0.28, 0), 0.4),
        Stage("balanced-longer", 14000, 64, (0.45, 0.08), 0.25, lengthened),
        Stage("balanced-longer-end", 1200, 96, (0.08, 0), 0.4),
        Stage("balanced-open", 9000, 64, (0.25, 0.05), 0.45),
        last("balanced", 16000, 0.2)._replace(kept=0.8),
        in_shadows("balanced", 3000, 0.8)._replace(shadows=0.45, found=0.35, rows=KERNEL_ERROR),
    ],
    "best": [
        TRUNK,
        Stage("best", 4000, 64, (0.6, 0.6 - 0.5 * 4 / 7), change=grown),
        Stage("best-end", 900, 80, (0.25, 0), 0.4),
        Stage("best-again", 4500, 64, (0.3, 0), 0.3),
        Stage("best-repeats", 4000, 80, (0.25, 0), 0.4, repeats=True),
        last("best", 6000, 0.12)._replace(kept=0.6),
        in_shadows("best", 3000, 0.05)._replace(kept=0.5),
    ],
    "colour": [
        Stage("colour", 6000, 80, (1, 0), 0.3, lambda _: FOLLOWER),
        Stage("colour-all", 5000, 80, (0.4, 0), 0.2, widened),
    ],
    "shake": [Stage("shake", 6000, 112, (0.2, 0), 0.25, lambda _: nlrd.load("balanced"), True, 1.0)],
}


# A better first guess at the borders, and a second view, need no training, only time.
BORDERS = {"balanced": {"fills": 14}, "best": {"fills": 18, "refills": 5, "both_ways": True}}


def rounded(model: Steered) -> Steered:
    """The model with 11 significant bits in each array. Its results hardly change, and its file shrinks."""
    arrays = {name: np.frexp(x) for name in model.ranges if np.ndim(x := getattr(model, name))}
    return model.replace(
        **{name: np.ldexp(x.astype("f2").astype("f4"), n) for name, (x, n) in arrays.items()}
    )


def blended(before: Steered, after: Steered, share: float) -> Steered:
    """Part of the way through a fine-tuning, which forgets less than all of it (Wortsman et al. 2022)."""
    pairs = {name: (getattr(before, name), getattr(after, name)) for name in after.ranges}
    return after.replace(
        **{name: np.float32(old + share * (new - old)) for name, (old, new) in pairs.items()}
    )


def in_rows(free, rows):
    """The same values, with a gradient only in the responses to these conditions."""
    fixed = jax.lax.stop_gradient(free)
    is_learned = np.isin(np.arange(len(free["wiener_response"])), rows)
    masks = {"wiener_response": is_learned, "response": is_learned[:, None], "bias": is_learned[:, None]}
    return fixed | {name: jnp.where(mask, free[name], fixed[name]) for name, mask in masks.items()}


def log_error(restored, clean):
    """Easy and hard pictures count alike, but one that is nearly blank does not count for more."""
    return jnp.log(jnp.mean((restored - clean) ** 2) + 0.1)


def optimizer(stage: Stage) -> optax.GradientTransformation:
    """Muon for the matrices, and Adam for the rest."""

    def schedule(peak: float) -> optax.Schedule:
        line = optax.linear_schedule(peak * stage.rates[0], peak * stage.rates[1], stage.updates)
        return lambda count: line(count) * jnp.minimum((count + 1) / 100, 1)

    last_two = optax.contrib.MuonDimensionNumbers(-2, -1)
    methods = {
        "muon": optax.contrib.muon(
            schedule(0.05),
            weight_decay=0 if stage.rows else 0.002,
            muon_weight_dimension_numbers=lambda free: {
                n: last_two if n in MATRICES else free[n] for n in free
            },
        ),
        "adam": optax.adam(schedule(0.008), b2=0.99),
    }
    return optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.partition(
            methods, lambda free: {name: "muon" if name in MATRICES else "adam" for name in free}
        ),
    )


def train(
    model: Steered, stage: Stage, pictures: list, seed: int, checkpoint: Path | None = None, held=()
) -> Steered:
    """The captures have no defects, and their bright points are left to the model. `held` is not learned."""
    model = stage.change(model)
    pictures = with_repeats(pictures, np.random.default_rng(0)) if stage.repeats else pictures
    is_colour = isinstance(model, SteeredColour)
    scenes = Scenes(
        pictures, stage.crop, stage.open_share, stage.found, stage.focus, is_colour, stage.shadows
    )
    # The later parts of `best` are added afterwards.
    local = {name: getattr(model, name) for name in (*Steered.ranges, *Steered.settings)}
    local |= {"both_ways": False, "fills": min(model.fills, 8), "refills": min(model.refills, 2)}
    start = bare((SteeredColour if is_colour else Steered)(**local))

    def loss(free, example, is_narrow):
        models = PlaneModels(constrain(start, in_rows(free, stage.rows) if stage.rows else free))
        own = (models.for_narrow_blur() if is_narrow else models).luminance
        u = run(own, example.measurement, checkpoint=not example.measurement.operator.is_convolution).u
        return log_error(example.shown(jnp.maximum(u, example.floor)), example.shown(example.clean))

    def gradients(free, _, rng):
        return [gradient(free, *scenes.example(rng)) for _ in range(BATCH)]

    gradient = networks.clipped_gradient(loss, (2,))
    free = unconstrain(
        start, [name for name in start.ranges if jnp.size(getattr(start, name)) and name not in held]
    )
    recipe = {"recipe": f"training.presets {stage.name}", "seed": seed, "updates": stage.updates}
    free = networks.train(free, gradients, optimizer(stage), stage.updates, recipe, checkpoint)
    learned = jax.tree.map(np.asarray, constrain(start, free))
    provenance = json.dumps(recipe | {"from": json.loads(model.provenance or "null")})
    trained = model.replace(provenance=provenance, **{name: getattr(learned, name) for name in free})
    return trained if stage.kept == 1 else blended(model, trained, stage.kept)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("preset", choices=RECIPES)
    parser.add_argument("--output", type=Path, default=Path("runs"), help="for the model and checkpoints")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--share", type=float, default=1.0, help="take this share of the updates, as a trial")
    parser.add_argument("--start", type=nlrd.load, help="a model on which to run the last stage alone")
    args = parser.parse_args()
    model, plan = args.start or START, RECIPES[args.preset]
    pictures = colour_training_set(args.seed, generated=70 if args.share >= 0.01 else 1)
    for number, stage in list(enumerate(plan))[-1 if args.start else 0 :]:
        stage = stage._replace(updates=math.ceil(args.share * stage.updates))
        if args.share < 0.01:
            # A trial that is too short to learn compiles few programs.
            stage = stage._replace(crop=TRUNK.crop, open_share=0, focus=0)
        print(f"Stage {number + 1} of {len(plan)}: {stage.updates} updates", flush=True)
        model = train(model, stage, pictures, args.seed + number, args.output / f"{stage.name}.checkpoint")
    model = model.replace(hands_on_stars=False, **BORDERS.get(args.preset, {}))
    # A start that has its nonlocal part keeps it.
    if args.preset == "best" and type(model) is Steered:
        model = waves.added_to(model, pictures, args.seed, args.share)
    nlrd.save(rounded(model), args.output / f"{args.preset}.npz")
    folder = "_networks" if args.preset == "validator" else "presets"
    print(f"Wrote {args.output / args.preset}.npz; copy it into nlrd_jax/{folder}/ to ship it.")


if __name__ == "__main__":
    main()
