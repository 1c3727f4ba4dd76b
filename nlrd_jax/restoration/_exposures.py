"""The steps of `combine`, for frames that are read one at a time as `(bands, *space)`."""

import collections
import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from nlrd_jax import kernels
from nlrd_jax._capture.record import Capture
from nlrd_jax._capture.tone_curves import LINEAR
from nlrd_jax._estimate import tone
from nlrd_jax._estimate.colour import with_noise_sample
from nlrd_jax._estimate.frames.coaddition import Coadded
from nlrd_jax._estimate.frames.merging import Record, merge
from nlrd_jax._estimate.frames.series import windows_of
from nlrd_jax._estimate.kernel_error import FOUND
from nlrd_jax._estimate.matching import luminance
from nlrd_jax._estimate.noise.difference import of_noise_sample
from nlrd_jax._estimate.request import make_request
from nlrd_jax._numerics.shapes import Bands, Plane, Psf, Shape
from nlrd_jax.core.model import check_count
from nlrd_jax.errors import DataWarning, KernelWarning
from nlrd_jax.model_files import resolve
from nlrd_jax.physics._borders import cropped
from nlrd_jax.physics._convolution import Blur
from nlrd_jax.physics._noise import for_each_band, rescaled
from nlrd_jax.physics._operator import Operator
from nlrd_jax.restoration.api import estimate_capture, restore
from nlrd_jax.restoration.kernel_finding import find, measured

Options = dict[str, Any]
# Called with the frames done, the frames in all if that is known, and the stage.
Progress = Callable[[int, int | None, str], None]

# Of more frames than this, the blur is found once, in their sum.
MOST_SEARCHED = 24
_PSF_SIDE, _NAMED = 21, 5
# The options of `restore` that a capture does not hold.
_FOR_SOLVING = ("model", "tile", "resolution", "strength", "trust_kernel")


class Exposures(NamedTuple):
    """Frames as float64 with NaN in their gaps, what to call each, and what to tell of the progress."""

    read: Callable[[int], Bands]
    names: Sequence[str]
    progress: Progress = lambda done, total, stage: None


class Combined(NamedTuple):
    """A restored image, the sum that it came from and that sum's capture, and what became of each frame."""

    image: Bands
    merged: Bands
    capture: Capture
    reference: int
    records: list[Record]


class _Reader:
    """Reads checked frames in linear intensity, from about 0 to 1."""

    def __init__(self, exposures: Exposures, options: Options) -> None:
        if unknown := options.keys() - inspect.signature(restore).parameters.keys():
            raise ValueError(f"combine has no option {unknown.pop()!r}; it takes those of restore")
        if len(exposures.names) < 2:
            raise ValueError(f"{exposures.names[0]} is the only frame; give two or more, or use restore")
        resolve(options.get("model", "balanced"))
        self.exposures, self.options, self.curve = exposures, options, LINEAR
        self.shape, self.is_light = exposures.read(0).shape, True
        if len(self.shape) > 4:
            raise ValueError(f"a frame has the shape {self.shape[1:]}; give 1 to 3 axes, and channel_axis")
        self.sample = max(map(self.stored, (0, len(exposures.names) // 2)), key=lambda x: _span(x)[1])

    def stored(self, index: int) -> Bands:
        frame, names = self.exposures.read(index), self.exposures.names
        if frame.shape != self.shape:
            shapes = [shape[shape[0] == 1 :] for shape in (frame.shape, self.shape)]
            raise ValueError(
                f"{names[index]} has the shape {shapes[0]}, and {names[0]} {shapes[1]}; leave it out"
            )
        return frame

    def choose_curve(self, blur: Blur | str | Capture) -> None:
        odds = tone.curve_odds(self.options.get("tone_curve", "auto"))
        request = make_request(self.shape[1:], self.shape[0], None if isinstance(blur, str) else blur, {})  # type: ignore[arg-type]
        request = dataclasses.replace(request, curve_odds=odds, data_range=self.options.get("data_range"))
        self.curve = blur.tone_curve if isinstance(blur, Capture) else tone.likely_curve(request, self.sample)
        self.low, span = _span(self.curve.decode(self.sample))
        self.span = span or 1.0

    def __call__(self, index: int) -> Bands:
        frame = self.stored(index)
        self.is_light &= not np.any(frame < 0)
        return ((self.curve.decode(frame) - self.low) / self.span).clip(-1e12, 1e12).astype(np.float32)

    def image(self, total: Coadded) -> Bands:
        return self.curve.encode(self.low + self.span * total.image)


def _span(frame: Bands) -> tuple[float, float]:
    values = frame[np.isfinite(frame)]
    return (float(values.min()), float(np.ptp(values))) if values.size else (0.0, 0.0)


def _own_kernels(kernel: Any, ndim: int) -> list[Psf] | None:
    """The kernel of each frame, if that is what was given."""
    if isinstance(kernel, Operator):
        return list(map(kernels.normalised, kernel.blurs)) if kernel.has_borders > kernel.is_local else None
    is_list = isinstance(kernel, list | tuple) or np.ndim(kernel) > ndim
    if is_list and all(x is None or np.ndim(x) == ndim for x in kernel):
        return [kernels.normalised(np.ones((1,) * ndim) if x is None else x) for x in kernel]
    return None


def _psf(frame: Bands) -> Psf:
    sides = [min(_PSF_SIDE, (n - 1) // 2 * 2 + 1) for n in frame.shape[1:]]
    return np.asarray(measured(frame.mean(0), sides, None).kernel)


def _searched(reader: _Reader, is_measured: bool) -> list[Psf]:
    """The kernel of each frame. One that shows none takes that of the frame before it."""
    (_, names, progress), found, failures = reader.exposures, {}, {}
    is_encoded = tone.curve_odds(reader.options.get("tone_curve", "auto")) > 0
    for index, name in enumerate(names):
        progress(index, len(names), "measuring the PSFs" if is_measured else "finding the blurs")
        frame = reader.stored(index)
        frame = tone.srgb(sum(_span(frame)) or 1).decode(frame) if is_encoded else frame
        try:
            with warnings.catch_warnings(action="ignore", category=KernelWarning):
                blur = _psf(frame) if is_measured else find(lambda x: frame[:, *x], frame.shape[1:]).blur  # noqa: B023
            found[index] = np.asarray(blur)
        except ValueError as error:
            failures[name] = error
    if not found:
        raise ValueError("{}: {}".format(*next(iter(failures.items()))))
    if failures:
        message = f"{_listed(list(failures))}: no PSF could be measured, so that of a neighbour was used"
        warnings.warn(message, KernelWarning, stacklevel=4)
    return [found[min(found, key=lambda i: abs(i - index))] for index in range(len(names))]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)


def _warn_of_dropped(names: Sequence[str], records: Sequence[Record]) -> None:
    dropped = collections.defaultdict(list)
    for name, record in zip(names, records, strict=True):
        dropped[record.dropped].append(name)
    for reason in filter(None, dropped):
        each = "it" if len(dropped[reason]) == 1 else "each"
        warnings.warn(f"dropped {_listed(dropped[reason])}: {each} {reason}", DataWarning, stacklevel=4)


def _capture(reader: _Reader, total: Coadded, kernel: Blur | str | Capture, share: float) -> Capture:
    """That of a sum which keeps this share of one frame's variance."""
    light, sample = reader.low + reader.span * total.image, reader.span * total.noise
    options: Options = {"nonnegative": reader.is_light or None} | {
        k: x for k, x in reader.options.items() if x is not None
    }
    options |= {"boundary": "periodic"} if light.shape != reader.shape else {}
    if (stated := options.get("noise")) is not None:
        stated = for_each_band(stated, len(light), light.ndim - 1)
        stated = [tone.linear_noise(x, reader.curve.white) if reader.curve != LINEAR else x for x in stated]
        options["noise"] = [
            dataclasses.replace(x, read=x.read * share**0.5, gain=x.gain * share) for x in stated
        ]
    elif all(each := list(map(of_noise_sample, total.noise, total.image))):
        options["noise"] = [rescaled(x, -reader.low / reader.span * bool(x.gain), reader.span) for x in each]  # type: ignore[arg-type,union-attr]
    if isinstance(kernel, str) and kernel == "stars":
        kernel, options["trust_kernel"] = _psf(light), True
    kernel = kernel.operator if isinstance(kernel, Capture) else kernel
    options["tone_curve"] = "linear"
    capture = estimate_capture(light, kernel, channel_axis=0, **options)
    if stated is None and isinstance(kernel, str):
        # The frames' differences show their noise, and nothing of the error of a kernel that was found.
        capture = dataclasses.replace(capture, kernel_error=max(capture.kernel_error, FOUND))
    if stated is None and len(light) > 1 and capture.operator.mixes_channels:
        capture = with_noise_sample(capture, sample, light)
    return dataclasses.replace(capture, tone_curve=reader.curve)


def _restored(image: Bands, capture: Capture, options: Options) -> Bands:
    return restore(image, capture, **{name: options[name] for name in _FOR_SOLVING if name in options})  # type: ignore[no-any-return]


def _sharpened(shape: Shape, total: Coadded) -> Plane:
    gray, boundary = luminance(total.image), "open" if total.image.shape == shape else "periodic"
    options: Options = {"find_defects": False, "trust_kernel": True, "tone_curve": "linear"}
    noise = of_noise_sample(luminance(total.noise), gray)
    return restore(gray, total.kernel, noise=noise, boundary=boundary, **options)  # type: ignore[no-any-return]


def _check_word(kernel: object) -> None:
    if isinstance(kernel, str) and kernel not in ("auto", "stars"):
        raise ValueError(
            f"the kernel is the text {kernel!r}; give an array, a list of them, 'auto' or 'stars'"
        )


def combined(
    exposures: Exposures, kernel: Blur | str | Capture, reference: int | None, options: Options
) -> Combined:
    """`combine` without a window."""
    _check_word(kernel)
    reader, count, done = _Reader(exposures, options), len(exposures.names), iter(range(1, 2**62))
    if reference is not None and not (
        isinstance(reference, int | np.integer) and -count <= reference < count
    ):
        raise ValueError(f"the reference is {reference!r}; name one of the {count} frames")
    own, word = _own_kernels(kernel, len(reader.shape) - 1), kernel if isinstance(kernel, str) else None
    if word == "stars" or (word and count <= MOST_SEARCHED):
        own = _searched(reader, word == "stars")
    if own is not None and len(own) != count:
        raise ValueError(f"there are {len(own)} kernels for {count} frames; give one, or one for each frame")
    reader.choose_curve(own[0] if own else kernel)
    if own and all(np.array_equal(x, own[0]) for x in own):
        kernel, own = own[0], None
    exposures.progress(0, None, "registering")
    total, reference, records = merge(
        reader,
        list(own) if own else [None] * count,
        reference and reference % count,
        lambda: exposures.progress(next(done), count, "adding"),
        functools.partial(_sharpened, reader.shape) if own and word == "auto" else None,
    )
    _warn_of_dropped(exposures.names, records)
    exposures.progress(0, None, "restoring")
    if own:
        # The outlier network knows real PSFs, and not the peaked kernel of a sum of shakes.
        kernel, reader.options = total.kernel, {"find_defects": word == "stars"} | options
        reader.options["trust_kernel"] = True
    capture = _capture(reader, total, kernel, sum(x.weight**2 for x in records))
    records, merged = [x._replace(noise=x.noise * reader.span) for x in records], reader.image(total)
    image = cropped(
        _restored(merged, capture, reader.options), capture.operator.image_shape(reader.shape[1:])
    )
    return Combined(image, cropped(merged, reader.shape[1:]), capture, reference, records)


def in_windows(
    exposures: Exposures, kernel: Blur | str | Capture, window: int, reference: int | None, options: Options
) -> Iterator[Combined]:
    """Each frame of a series, by the capture of the middle one."""
    _check_word(kernel)
    check_count("window", window, 2)
    reader, count = _Reader(exposures, options), len(exposures.names)
    if reference is not None or _own_kernels(kernel, len(reader.shape) - 1) is not None:
        raise ValueError(
            "with a window, each frame keeps its grid and all share one kernel; give just that one"
        )
    reader.choose_curve(kernel)
    middle, _ = next(windows_of(reader, count, window, count // 2))
    capture = _capture(reader, middle, kernel, 1 / min(window, count))
    if capture.thumbnail is not None:
        capture = capture.replace(kernel=capture.operator)
    for index, (total, transform) in enumerate(windows_of(reader, count, window)):
        exposures.progress(index, count, "restoring")
        merged, record = reader.image(total), Record(None, transform, 1 / min(window, count))
        yield Combined(_restored(merged, capture, options), merged, capture, index, [record])
