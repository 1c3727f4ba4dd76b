"""The shipped models. `training/` in the repository holds the recipe for each file here."""

PRESETS = ("fast", "balanced", "best", "tuned", "paper")
# What the first three hand planes of colour, lamps, star fields, stacks and rough blurs to.
HELPERS = ("colour", "light", "sky", "stack", "shake", "defocus")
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
