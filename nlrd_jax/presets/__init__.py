"""The shipped models. `training/` in the repository holds the recipe for each file here."""

PRESETS = ("fast", "balanced", "best", "tuned", "paper")
# The first three dispatch chroma, sparse signals, star fields and stacks to these.
HELPERS = ("colour", "light", "sky", "stack")
EARLIER = ("balanced-1", "best-1", "shake", "defocus")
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
