"""The shipped models. `training/` in the repository holds the recipe for each file here."""

PRESETS = ("fast", "balanced", "best", "tuned", "paper")
# The first three dispatch chroma, sparse signals, star fields and stacks to these.
HELPERS = ("colour", "light", "sky", "stack")
EARLIER = ("balanced-1", "best-1", "shake", "defocus")
# The weights that had these names before, with "-2" added. A run that began from one needs it to resume.
RETRAINED = ("fast", "balanced", "best", "colour", "sky", "stack")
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
