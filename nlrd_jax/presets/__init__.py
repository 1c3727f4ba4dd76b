"""The shipped models. `training/` in the repository holds the recipe for each file here."""

PRESETS = ("balanced", "best", "tuned", "paper")
BASELINES = (
    "tikhonov",
    "tv",
    "perona-malik",
    "dd",
    "bai-feng",
    "shan",
    "nfd",
    "plrpm",
    "fasttv",
    "nltv",
    "nlabh",
    "nlrd",
)
NAMES = PRESETS + BASELINES
