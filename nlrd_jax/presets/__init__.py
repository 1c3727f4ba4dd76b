"""The shipped models. `training/` in the repository holds the recipe for each file here."""

PRESETS = ("fast", "balanced", "best", "tuned", "paper")
# The first three dispatch chroma, sparse signals, star fields, stacks and uncertain blurs to these.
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
