"""The shipped models. `training/` in the repository holds the recipe for each file here."""

PRESETS = ("fast", "balanced", "best", "tuned", "paper")
# What the first three hand planes of colour, sparse light and star fields to.
HELPERS = ("colour", "light", "sky")
EARLIER = ("balanced-1", "best-1")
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
NAMES = PRESETS + EARLIER + BASELINES + HELPERS
