"""The equations. Each is one file, and runs through the same `step`, `solve` and `fit`."""

from nlrd_jax.models.bai_feng import BaiFeng
from nlrd_jax.models.doubly_degenerate import DoublyDegenerate
from nlrd_jax.models.fast_tv import FastTV
from nlrd_jax.models.filter_bank import FilterBank
from nlrd_jax.models.light import Light
from nlrd_jax.models.nfd import NFD
from nlrd_jax.models.nlabh import NLABH
from nlrd_jax.models.nlrd import NLRD
from nlrd_jax.models.nltv import NLTV
from nlrd_jax.models.perona_malik import PeronaMalik
from nlrd_jax.models.plrpm import PLRPM
from nlrd_jax.models.resonant import Resonant
from nlrd_jax.models.scheduled_nlrd import ScheduledNLRD
from nlrd_jax.models.shan import Shan
from nlrd_jax.models.steered import Steered
from nlrd_jax.models.steered_light import SteeredLight
from nlrd_jax.models.tikhonov import Tikhonov
from nlrd_jax.models.total_variation import TotalVariation

__all__ = [
    "NFD",
    "NLABH",
    "NLRD",
    "NLTV",
    "PLRPM",
    "BaiFeng",
    "DoublyDegenerate",
    "FastTV",
    "FilterBank",
    "Light",
    "PeronaMalik",
    "Resonant",
    "ScheduledNLRD",
    "Shan",
    "Steered",
    "SteeredLight",
    "Tikhonov",
    "TotalVariation",
]
