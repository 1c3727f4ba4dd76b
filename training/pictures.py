"""The training pictures: rescaled sample photographs, and generated ones."""

import string
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import transform

from nlrd_jax import samples

# How often each photograph is drawn. The smooth and the dark ones teach less.
SHARES = {"astronaut": 4, "coffee": 3, "chelsea": 2, "grass": 2, "rocket": 2, "immunohistochemistry": 2}
SMALLEST = 100


def rescaled(image: np.ndarray, scale: float, angle: float) -> np.ndarray:
    """Shrinking makes a photograph sharper for its size, and hides its noise and JPEG blocks."""
    if angle:
        image = transform.rotate(image, angle, order=3, mode="reflect")
    return transform.rescale(
        ndimage.gaussian_filter(image, 0.3 * (1 / scale - 1)), scale, order=3, anti_aliasing=False
    )


def photographs(rng: np.random.Generator) -> list[np.ndarray]:
    pictures = []
    for name in samples.TRAINING:
        image = samples.load(name, colour=True)
        for _ in range(SHARES.get(name, 1)):
            for scale in (1.0, 0.8, 0.65, 0.5, 0.4, 0.3):
                gray = image if image.ndim == 2 else image @ rng.dirichlet(np.ones(3))
                if name == "retina":
                    gray, scale = 2 * samples.centre(gray, 900) - 100, scale / 2
                if scale * min(gray.shape) >= SMALLEST:
                    angle = rng.uniform(-45, 45) if scale < 0.8 and rng.uniform() < 0.5 else 0
                    pictures.append(rescaled(gray, scale, angle))
    return pictures


def _surface(
    rng: np.random.Generator, y: np.ndarray, x: np.ndarray, textures: list[np.ndarray]
) -> np.ndarray:
    """The shading of one leaf: a slope, and sometimes stripes, a weave or a piece of a photograph."""
    shade = rng.uniform(20, 235) + rng.normal(0, 0.15) * x + rng.normal(0, 0.15) * y
    kind = rng.uniform()
    if kind < 0.2:
        for _ in range(rng.integers(1, 3)):
            angle, period = rng.uniform(0, np.pi), np.exp(rng.uniform(np.log(6), np.log(50)))
            phase = (
                2 * np.pi / period * (x * np.cos(angle) + y * np.sin(angle) + rng.normal(0, 0.002) * x * y)
            )
            shade = shade + rng.uniform(4, 35) * np.tanh(rng.uniform(0.7, 3) * np.sin(phase))
    elif kind < 0.75:
        texture = textures[rng.integers(len(textures))]
        top, left = rng.integers(1000, size=2)
        piece = ndimage.map_coordinates(texture, [top + y / 2, left + x / 2], order=1, mode="reflect")
        shade = shade + rng.uniform(0.1, 1) * (piece - piece.mean())
    return shade


def dead_leaves(
    rng: np.random.Generator, textures: list[np.ndarray], size: int = 192, colour: bool = False
) -> np.ndarray:
    """Shapes of power-law sizes that hide each other, which gives edges the statistics of photographs."""
    side = 2 * size
    canvas = np.full((side, side, 3 if colour else 1), 128.0)
    saturation = rng.uniform(0.02, 0.2) if colour else 0
    smallest, grain = rng.uniform(4, 16), rng.choice([0, rng.uniform(0, np.pi)])
    radii = np.minimum(smallest / np.sqrt(rng.uniform(size=int(6e4 / smallest**2))), side / 2)
    radii = rng.permutation(np.concatenate([radii, rng.uniform(30, 130, 10)]))
    for radius in (side, *radii):
        row, column = (size, size) if radius == side else rng.uniform(0, side, 2)
        window = tuple(
            slice(max(int(c - 1.5 * radius), 0), min(int(c + 1.5 * radius) + 1, side)) for c in (row, column)
        )
        y, x = np.mgrid[window] - np.array([row, column])[:, None, None]
        angle = grain + (np.pi / 2 * rng.integers(2) if rng.uniform() < 0.5 else rng.uniform(0, np.pi))
        along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        if radius < side:
            across = across * np.exp(rng.exponential(0.9))
        inside = (np.hypot if rng.uniform() < 0.5 else np.maximum)(np.abs(along), np.abs(across)) < radius
        hue = np.exp(rng.normal(0, saturation, 3)) if colour else 1
        canvas[window] = np.where(
            inside[..., None], _surface(rng, y, x, textures)[..., None] * hue, canvas[window]
        )
    picture = ndimage.gaussian_filter(canvas, rng.uniform(0.3, 1.3), axes=(0, 1))
    picture = picture.reshape(size, 2, size, 2, -1).mean((1, 3))
    picture = (
        128 + rng.uniform(0.4, 1) * (picture - 128) + rng.normal(0, rng.uniform(0, 2.5), (size, size, 1))
    )
    return np.clip(picture if colour else picture[..., 0], 0, 255)


def colour_photographs(rng: np.random.Generator) -> list[np.ndarray]:
    """Like `photographs`, as `(height, width, 3)`. Gray ones are tinted."""
    pictures = []
    for name in samples.TRAINING:
        image = samples.load(name, colour=True)
        if name == "retina":
            image = np.clip(2 * samples.centre(image, 900) - 100, 0, 255)
            image = transform.downscale_local_mean(image, (2, 2, 1))
        for _ in range(SHARES.get(name, 1)):
            for scale in (1.0, 0.8, 0.65, 0.5, 0.4, 0.3):
                if scale * min(image.shape[:2]) >= SMALLEST:
                    angle = rng.uniform(-45, 45) if scale < 0.8 and rng.uniform() < 0.5 else 0
                    bands = [
                        rescaled(band, scale, angle) for band in np.moveaxis(np.atleast_3d(image), -1, 0)
                    ]
                    pictures.append(np.dstack(bands) if image.ndim == 3 else tinted(bands[0], rng))
    return pictures


def tinted(gray: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Colour that follows the gray level, differently from place to place."""
    drift = ndimage.gaussian_filter(rng.normal(size=(*gray.shape, 3)), (12, 12, 0))
    waves = np.sin(gray[..., None] / rng.uniform(40, 150, 3) + rng.uniform(0, 7, 3))
    return np.clip(gray[..., None] * (1 + 2 * drift) + rng.uniform(0, 12) * waves, 0, 255)


def page(rng: np.random.Generator, size: int = 192) -> np.ndarray:
    """Print or a line drawing, in one of the fonts that matplotlib ships."""
    face = rng.choice(
        ["DejaVuSans", "DejaVuSerif", "DejaVuSansMono", "DejaVuSans-Bold", "STIXGeneral", "cmss10"]
    )
    height = int(rng.integers(30, 75))
    font = ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts", "ttf", f"{face}.ttf"), height)
    sheet = Image.new("L", (3 * size,) * 2)
    pen, letters = (
        ImageDraw.Draw(sheet),
        list(3 * string.ascii_lowercase + string.ascii_uppercase + string.digits + " " * 20),
    )
    for top in range(0, 3 * size, int(height * rng.uniform(1.05, 1.6))):
        pen.text((0, top), "".join(rng.choice(letters, 60)), 255, font)
    for _ in range(rng.integers(4)):
        pen.line(rng.uniform(0, 3 * size, 4).tolist(), 255, int(rng.integers(2, 8)))
    paper, ink = rng.choice([255, rng.uniform(190, 255)]), rng.uniform(0, 60) + rng.uniform(0, 20, 3)
    return paper + (ink - paper) * np.asarray(sheet.reduce(3))[..., None] / 255


def texture(rng: np.random.Generator, size: int = 192) -> np.ndarray:
    """A random surface that is alike everywhere, as noise is."""
    down, across = np.fft.fftfreq(size)[:, None], np.fft.rfftfreq(size)
    turn, stretch = rng.uniform(0, np.pi), np.exp(rng.exponential(0.3))
    along, athwart = down * np.cos(turn) + across * np.sin(turn), across * np.cos(turn) - down * np.sin(turn)
    amplitude = (rng.uniform(0.01, 0.2) + np.hypot(along * stretch, athwart / stretch)) ** -rng.uniform(
        0.7, 2.2
    )
    field = np.fft.irfft2(np.fft.rfft2(rng.normal(size=(size, size))) * amplitude)
    field = np.tanh(field / field.std() * rng.uniform(0.3, 2) + rng.normal(0, 0.5))
    gray = rng.uniform(80, 170) + np.exp(rng.uniform(2, 4)) * (field - field.mean()) / field.std()
    return tinted(gray, rng)


def pattern(rng: np.random.Generator, pictures: list[np.ndarray], size: int = 192) -> np.ndarray:
    """A piece of one picture, repeated over part of another as on cloth or a wall: bent, and inexactly."""
    motif, ground = (pictures[i] for i in rng.integers(len(pictures), size=2))
    ground = np.pad(ground, [(0, size), (0, size), (0, 0)], "reflect")[:size, :size]
    grid, angle = np.indices((3 * size,) * 2) / 3, rng.normal(0, rng.choice([0.03, 2]))

    def smooth(width: float) -> np.ndarray:
        field = ndimage.gaussian_filter(rng.normal(size=(size, size)), width, mode="wrap")
        return field / field.std()

    bend = np.exp(rng.uniform(np.log(0.2), np.log(8)))
    y, x = (axis + ndimage.zoom(bend * smooth(rng.uniform(12, 40)), 3, order=1) for axis in grid)
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    periods = np.exp(rng.uniform(np.log(2.8), np.log(30)) + np.array([0, rng.normal(0.2, 0.3)]))
    across = 0 * across if rng.uniform() < 0.35 else across + rng.choice([0, 0.5]) * along
    piece = motif[rng.integers(len(motif) - 16) :, rng.integers(motif.shape[1] - 16) :]
    piece = piece[: rng.integers(3, 16), : rng.integers(3, 16)]
    places = [along / periods[0] * len(piece), across / periods[1] * piece.shape[1]]
    cloth = np.dstack(
        [ndimage.map_coordinates(x, places, order=1, mode="grid-wrap") for x in piece.T.swapaxes(1, 2)]
    )
    cloth = np.tanh((cloth - cloth.mean((0, 1))) / (cloth.std((0, 1)).mean() + 1e-3) * rng.uniform(0.3, 2))
    cloth = ndimage.gaussian_filter(cloth, rng.uniform(0.1, 1.5), axes=(0, 1))
    cloth = transform.downscale_local_mean(cloth, (3, 3, 1)) * np.exp(rng.uniform(2.3, 4.6))
    cloth = cloth * np.exp(0.2 * smooth(15))[..., None] + rng.uniform(0.05, 0.4) * (texture(rng, size) - 128)
    covered = ndimage.gaussian_filter((smooth(20) > rng.uniform(-3, 0.5)) * 1.0, 0.5)[..., None]
    return np.clip(ground + covered * (cloth + rng.uniform(0.6, 1) * (rng.uniform(70, 180) - ground)), 0, 255)


def with_repeats(pictures: list[np.ndarray], rng: np.random.Generator) -> list[np.ndarray]:
    """The pictures, and a third as many again of patterns and even textures."""
    patterns = [pattern(rng, pictures) for _ in range(len(pictures) // 4)]
    return pictures + patterns + [texture(rng) for _ in range(len(pictures) // 12)]


def colour_training_set(seed: int = 0, generated: int = 70) -> list[np.ndarray]:
    rng = np.random.default_rng(seed)
    photos = colour_photographs(rng)
    textures = [photo.mean(-1) for photo in photos]
    leaves = [dead_leaves(rng, textures, colour=True) for _ in range(generated)]
    return [x.astype(np.float32) for x in photos + leaves + [page(rng) for _ in range(generated // 8)]]


def training_set(seed: int = 0, generated: int = 60) -> list[np.ndarray]:
    rng = np.random.default_rng(seed)
    photos = photographs(rng)
    return [
        picture.astype(np.float32)
        for picture in photos + [dead_leaves(rng, photos) for _ in range(generated)]
    ]
