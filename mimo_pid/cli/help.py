"""The order of --help: the verbs by task, and each verb's common options before its rare ones."""

from __future__ import annotations

from typing import Any

from typer.core import TyperCommand, TyperGroup

TASKS = {
    "Start here": ("examples", "serve"),
    "Get a model": ("experiment", "identify", "linearize"),
    "Tune": ("pair", "design", "tradeoff", "compare", "structure"),
    "Check a controller": ("analyze", "simulate", "margins", "ranges"),
    "Put it to work": ("export",),
    "LMIs and research": ("synthesize", "sync", "study", "solvers", "books"),
}

COMMON_OPTIONS = {
    "analyze": "--uncertainty",
    "compare": "--match-ms --methods --terms",
    "design": "--structure --pairing --terms --ms --load-weight --response-time --input-range --noise "
    "--sample-time --uncertainty --overshoot --target --spec",
    "experiment": "--move --settling-time --max-deviation --plan --input-point --noise --controller",
    "export": "--target --sample-time --time-unit --input-range --output-range --limit --form",
    "identify": "--inputs --outputs --time --model --start --end --exclude --time-unit --validation",
    "linearize": "--outputs --inputs --state --output-delay --time-unit",
    "margins": "--at",
    "pair": "--forbid --force --require-integrity --pairing",
    "ranges": "--fixed --tie --limit --plot",
    "simulate": "--step --horizon --limit --rate-limit --noise --manual --sample-time",
    "solvers": "--solvers --families --states --sdpa",
    "structure": "--lambda-c --lambda-f --detune --actual --reduction",
    "study": "--workers --time-limit --retry",
    "sync": "--terms --max-gain --tf --controller",
    "synthesize": "--norm --terms --structure --bandwidth --max-gain --lower-bound",
    "tradeoff": "--ms --structure --pairing --terms",
}
"""What a first use of each verb needs. All options of a verb that is not listed count as common."""

_OUTPUTS = ("--out", "--report", "--json", "--csv", "--code", "--log", "--write-sdpa")


class VerbsByTask(TyperGroup):
    """The top command, which lists its verbs under the headings of `TASKS`."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        listed = {name for names in TASKS.values() for name in names}
        others = tuple(name for name in self.commands if name not in listed)
        width = max(map(len, self.commands))
        for task, names in (TASKS | {"Other": others}).items():
            present = [name for name in names if name in self.commands]
            rows = [(name.ljust(width), self.commands[name].short_help or "") for name in present]
            _write_section(formatter, task, rows)


class CommonOptionsFirst(TyperCommand):
    """A verb, which lists its arguments, its common options, its outputs and then the rest."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [each for each in self.get_params(ctx) if each.param_type_name == "argument"]
        return ["[OPTIONS]", *map(_argument_name, arguments)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        arguments, options = [], {}
        for parameter in self.get_params(ctx):
            if (row := parameter.get_help_record(ctx)) is None:
                continue
            if parameter.param_type_name == "argument":
                arguments.append((_argument_name(parameter), getattr(parameter, "help", "")))
            else:
                options[parameter.opts[0]] = row
        outputs = [options.pop(flag) for flag in _OUTPUTS if flag in options]
        first = COMMON_OPTIONS.get(self.name or "", "").split() or list(options)
        common = [options.pop(flag) for flag in first if flag in options]
        _write_section(formatter, "Arguments", arguments)
        _write_section(formatter, "Options", common)
        _write_section(formatter, "Output", outputs)
        _write_section(formatter, "More options", list(options.values()))


def _argument_name(argument: Any) -> str:
    """Such as PLANT or [CONTROLLER]..., in every version of Typer."""
    name = (argument.metavar or argument.name.upper()).strip("[].")
    if not argument.required:
        name = f"[{name}]"
    return name if argument.nargs == 1 else f"{name}..."


def _write_section(formatter: Any, title: str, rows: list[tuple[str, str]]) -> None:
    if rows:
        with formatter.section(title):
            formatter.write_dl(rows)
