"""`--help`, with the options in groups."""

from typing import Any

from typer.core import TyperCommand

_GROUPS = {
    "Output": "output floats overwrite",
    "Further files": "report preview save_kernel save_points save_capture save_weights save_residual "
    "save_error",
    "The frames": "reference window",
    "The blur": "kernel capture kernel_shape region points refine trust_kernel scale",
    "A kernel's file": "kernel_select kernel_background kernel_corner",
    "The image": "shape batch noise mask keep_defects nonnegative boundary data_range channel_axis",
    "Intensity": "tone_curve linear resolution",
    "Examples to learn from": "observed shots unsupervised validation validation_observed hold_out crop",
    "The model": "model strength init learn steps",
    "The optimiser": "updates learning_rate loss batch_size patience error_bars",
    "Large images": "tile workers scheduler max_pixels",
}
_GROUP_OF = {name: group for group, names in _GROUPS.items() for name in names.split()}


class GroupedCommand(TyperCommand):
    """Typer groups options only in Rich's boxes, which are slow to load and hard to search."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        rows: dict[str, list[tuple[str, str]]] = {
            name: [] for name in ("Arguments", *_GROUPS, "Other options")
        }
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                is_argument = parameter.param_type_name == "argument"
                rows[
                    "Arguments" if is_argument else _GROUP_OF.get(str(parameter.name), "Other options")
                ].append(record)
        for title, records in rows.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)
