"""What `nlrd restore` writes besides the restored files."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from nlrd_jax.cli import terminal
from nlrd_jax.cli.kernel import PointList, save_blur

if TYPE_CHECKING:
    from nlrd_jax.cli._jobs.settings import Plan, Settings

Targets = dict[Path, Path]


def check_companion(path: Path | None, targets: Targets, flag: str, serves_all: bool = False) -> None:
    """Refuse a further output that would be written twice, or over an image."""
    if path is not None and len(targets) > 1 and not serves_all:
        raise ValueError(f"{flag} names one file, and there are {len(targets)} inputs; give one input")
    if path is not None and path.resolve() in {x.resolve() for pair in targets.items() for x in pair}:
        raise ValueError(f"{flag} names the input or the output; give it a name of its own")


@dataclasses.dataclass(frozen=True)
class Extras:
    """The files that were asked for. An empty `preview` takes its name from each output."""

    kernel: Path | None
    points: PointList
    preview: str | None
    report: Path | None
    weights: Path | None
    residual: Path | None
    error: Path | None
    overwrite: bool
    arguments: Sequence[str]

    def check(self, targets: Targets) -> None:
        """Refuse names that could not be written, before any work is done."""
        from nlrd_jax.io._atomic import check_writable
        from nlrd_jax.io.files import output_format
        from nlrd_jax.io.kernel_files import check_kernel_name

        paths = {"--save-kernel": self.kernel, "--save-points": self.points.path, "--report": self.report}
        paths |= {
            "--save-weights": self.weights,
            "--save-residual": self.residual,
            "--save-error": self.error,
        }
        paths["--preview"] = Path(self.preview) if self.preview else None
        taken: dict[Path, str] = {}
        for flag, path in paths.items():
            check_companion(path, targets, flag)
            if path and taken.setdefault(path.resolve(), flag) != flag:
                raise ValueError(f"{flag} and {taken[path.resolve()]} name the same file; give each its own")
        if self.kernel:
            check_kernel_name(self.kernel, self.overwrite)
        if self.preview and not self.preview.lower().endswith(".png"):
            raise ValueError(
                f"{self.preview}: is no name for the preview; end it in .png, or put --preview last"
            )
        if self.report and self.report.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"{self.report}: is no name for the report; end it in .html")
        for path in filter(None, (self.weights, self.residual, self.error)):
            if output_format(path, 1) not in ("tiff", "fits", "npy"):
                raise ValueError(f"{path}: cannot hold floats; end the name in .tif, .fits or .npy")
        for path in filter(None, (self.report, self.weights, self.residual, self.error)):
            check_writable(path, self.overwrite)

    def _picture(self, source: Path, targets: Targets) -> Path:
        target = targets[source]
        return Path(
            self.preview
            or target.with_name(f"{target.name if len(targets) > 1 else target.stem}.preview.png")
        )

    def check_for(self, source: Path, targets: Targets, max_pixels: int) -> None:
        from nlrd_jax.io._atomic import check_writable
        from nlrd_jax.io.files import open_images
        from nlrd_jax.io.image import ReadOptions

        if self.report and any(
            "Y" not in x.axes for x in open_images(source, ReadOptions(max_pixels, lazy=True))
        ):
            raise ValueError("--report is for pictures, and this is a signal; leave it out")
        if self.preview is not None:
            check_writable(self._picture(source, targets), self.overwrite)
        readers = {"--preview": self.preview, "--report": self.report}
        readers |= {
            "--save-weights": self.weights,
            "--save-residual": self.residual,
            "--save-error": self.error,
        }
        for flag, path in readers.items():
            if path is not None and source.resolve() == targets[source].resolve():
                raise ValueError(f"{flag} needs the input as it was; give -o another name")

    def write(self, source: Path, targets: Targets, plans: "Sequence[Plan]", settings: "Settings") -> None:
        operators, target = [part.job.request.operator for part in plans[0].parts], targets[source]
        said = list(terminal.transcript)
        if self.kernel:
            from nlrd_jax.cli._jobs.blurs import Search, middle_of_each_channel

            chosen, middles = operators, middle_of_each_channel([part.source for part in plans[0].parts])
            if isinstance(settings.kernel, Search) and len(set(map(id, operators))) > len(middles):
                terminal.say("each frame has its own kernel, and that of the middle one is saved")
                chosen = [operators[index] for index in middles.values()]
            save_blur(self.kernel, chosen, plans[0].result, self.overwrite)
        if self.preview is not None:
            from nlrd_jax.cli._report.preview import write_preview

            picture, shown = self._picture(source, targets), operators[len(operators) // 2]
            write_preview(
                source, target, shown, picture, settings.channel_axis, settings.max_pixels, self.overwrite
            )
            terminal.say(f"wrote {picture}")
        if self.weights or self.residual:
            from nlrd_jax.cli._report.maps import write_maps

            with terminal.progress(source.name, "checking the result"):
                write_maps(source, plans, (self.weights, self.residual), self.overwrite)
            for path in filter(None, (self.weights, self.residual)):
                terminal.say(f"wrote {path}")
        if self.error:
            from nlrd_jax.cli._report.maps import write_errors

            with terminal.progress(source.name, "propagating the noise"):
                write_errors(source, plans, self.error, self.overwrite)
            terminal.say(f"wrote {self.error}; it is the scatter from noise alone, and leaves out bias")
        if self.report:
            from nlrd_jax.cli._report.page import Account, write_report

            with terminal.progress(source.name, "making the report"):
                account = Account(self.arguments, said, self.points.points)
                write_report(self.report, source, target, plans, settings, account)
            terminal.say(f"wrote {self.report}")
