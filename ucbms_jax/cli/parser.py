"""The command line's grammar, with suggestions for mistyped commands."""

import argparse
import difflib
import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NoReturn

from ucbms_jax import __version__
from ucbms_jax._util import spelling
from ucbms_jax.studies import STUDIES

Add = Callable[..., Any]

_MDP_HELP = (
    "a built-in name, package.module.function, a CSV, xlsx, npz or .mat file, or a Gymnasium id; "
    "NAME:key=value sets options"
)


_SWEEP_HELP = """\
A config is a TOML file. This is a whole one:

    steps = 1e6
    seeds = 20
    gamma = [0.8, 0.9]
    epsilon = 0.01
    mdps = ["river_swim", { name = "garnet", states = 10 }]
    agents = [{ name = "UCBMultiStage", bonus_scale = 0.001 }, { name = "RMax", m = [10, 100] }]

It runs every agent on every MDP, at each gamma and epsilon (0.1 if it is left out). A list gives a
parameter several values. A name may be a file beside the config, such as "model.csv", or a function
of gamma and epsilon there that returns an MDP or an agent, such as "mine.corridor". Other
keys: until = "settled", record, engine, score, precision, devices, title and checkpoint_seconds.

    ucbms sweep study.toml --out results/mine
    ucbms report results/mine
"""
_RUN_HELP = """\
examples:
    ucbms run garnet:states=20 --agent RMax:m=100 UCBMultiStage:bonus_scale=0.001
    ucbms run --agent RMax model.csv --gamma 0.9 --steps 1e15 --until settled --out results/mine
"""
_TUNE_HELP = """\
An agent's parameter may be fixed (m=100), a list (m=10/30/100) or a range (m=1..1000), which is
log-spaced. With no list or range, a built-in agent or a subclass of one has built-in ranges. For a
custom agent, the parameter that `caution` names is tried over ±3 decades from its default.

examples:
    ucbms tune river_swim six_arms --agent mine.Mine:rate=0.01..1 RMax UCRL2 --out results/tuned
    ucbms tune hard --agent RMax DelayedQ --gamma 0.8 0.9 0.95 --per gamma --out results/scaling
"""
_STRAY = re.compile(r"([A-Za-z_][\w-]*)?=")


class _Parser(argparse.ArgumentParser):
    """A parser without abbreviations: `--seed 3` would mean `--seeds 3`, which is three seeds."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        try:
            super()._check_value(action, value)
        except argparse.ArgumentError as error:  # such as a mistyped command or study
            for nearest in difflib.get_close_matches(str(value), map(str, action.choices or ()), 1):
                error.message += f"; did you mean {nearest}?"
            raise


class _Command(_Parser):
    """The parser of one command, which answers a near miss with the right spelling."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        takes_one_value = {
            flag: action.nargs is None for action in self._actions for flag in action.option_strings
        }
        if hint := for_stray_settings(args, takes_one_value):
            self.error(hint)
        options, unknown = super().parse_known_args(args, namespace)
        if unknown and not unknown[0].startswith("-") and "named_mdp" in options:
            self.error(
                f"both {options.mdp} and {unknown[0]} stand as the MDP; agents follow --agent"
            )
        for given in (word for word in unknown if word.startswith("--")):
            if nearest := for_unknown_flag(given, args, takes_one_value):
                flag = given.partition("=")[0]
                self.error(f"unrecognized option {flag}; did you mean {' or '.join(nearest)}?")
        return options, unknown


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="ucbms", description="Simulate PAC reinforcement learning on tabular MDPs."
    )
    parser.add_argument("--version", action="version", version=f"ucbms-jax {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", parser_class=_Command)

    def command(name: str, summary: str, epilog: str | None = None) -> Add:
        layout = argparse.RawDescriptionHelpFormatter
        return commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, formatter_class=layout
        ).add_argument

    _run(command("run", "run agents on an MDP over many seeds; by default, a demo", _RUN_HELP))
    _solve(command("solve", "print an MDP's optimal values, policy and hardness measures"))
    _sweep(command("sweep", "run or resume the study in a TOML file", _SWEEP_HELP))
    _report(command("report", "write an HTML page, with figures and tables, for stored results"))
    _tune(command("tune", "tune agents with an equal budget, and compare them", _TUNE_HELP))
    _worst_case(command("worst-case", "search for the MDP on which an agent makes most mistakes"))
    _fluid_limit(command("fluid-limit", "calculate mistakes at tiny epsilon, without simulating"))
    _study(command("study", "run or resume one of the studies behind the published results"))
    _devices(command("devices", "check and time the devices that JAX sees"))
    _list(command("list", "show the agents, MDPs and records, or explain some parameters"))
    return parser


def _run(add: Add) -> None:
    where = "It may come before or after the options (default river_swim)"
    add("mdp", nargs="?", metavar="MDP", help=f"{_MDP_HELP}. {where}")
    add("--mdp", dest="named_mdp", metavar="MDP", help="the same, as an option")
    add(
        "--agent",
        "--agents",
        nargs="+",
        action="extend",
        metavar="NAME[:key=value,...]",
        help="one or more agents, with their default constants unless set (see ucbms list); "
        "package.module.name is a custom class, or a function of gamma and epsilon",
    )
    add("--gamma", help="the discount factor (default 0.9, or the one in the file)")
    add(
        "--epsilon",
        nargs="+",
        action="append",
        help="mistakes are counted against each value; the first is also the epsilon of agents "
        "that set none (default 0.01)",
    )
    add("--steps", default="1e6", help="steps in each run, up to 1e36 (default 1e6)")
    add("--seeds", default="100", help="a count, or a list such as 3,7 (default 100)")
    add("--bonus-scale", help="multiplies the bonus of agents that have one; the papers use 1")
    add("--failure-prob", help="the failure probability p (default 0.05)")
    add(
        "--engine",
        default="auto",
        help="walk simulates every step on CPU cores, batch does so on a GPU or TPU, and leap "
        "samples all steps between updates at once; auto, the default, chooses",
    )
    add(
        "--until",
        metavar="settled",
        help="stop each run once its count of mistakes has settled; --steps is then a ceiling",
    )
    add(
        "--record",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="such as mistakes_by_cause, suboptimality, gap_regret or visits (see ucbms list); "
        "package.module.name is a function of the agent's state, for the file of --out",
    )
    _add_score(add)
    add("--no-score", dest="score", action="store_false", help="leave out mistakes and regret")
    add("--precision", type=int, help="64 or 32 bits")
    add("--devices", help="how many local devices the batch engine uses")
    add("--out", help="a folder for runs.nc and runs.png, or the path of a .nc file")
    _add_file_options(add)


def _solve(add: Add) -> None:
    add("mdp", metavar="MDP", help=_MDP_HELP)
    add("--gamma", help="the discount factor")
    add(
        "--epsilon",
        default="0.1",
        help="the accuracy for the hardness measures, and of an MDP such as `hard` (default 0.1)",
    )
    add("--average", action="store_true", help="solve for the average reward, without a discount")
    add("--json", action="store_true", help="print values and policy as JSON")
    add("--all", action="store_true", help="list every state, not only the first 50")
    _add_file_options(add)


def _sweep(add: Add) -> None:
    add("config", help="the study's TOML file")
    add("--out", help="the folder for its results")
    add("--dry-run", action="store_true", help="print the cells, compilations, memory and time")
    add("--shard", metavar="i/n", help="do only part i of n, counting from 0")
    add("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")
    add("--local-cluster", metavar="WORKERS", help="start a Dask cluster on loopback")
    add("--csv", metavar="FILE", help="also write the results as tidy CSV")


def _report(add: Add) -> None:
    add("results", help="a sweep's folder or its study.json, or what `run` or `tune` wrote")
    add("--out", help="the folder to write to (default: beside the results)")


def _tune(add: Add) -> None:
    add("mdps", nargs="*", metavar="MDP", help=f"{_MDP_HELP} (default river_swim)")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    about = "one or more agents; package.module.name is a custom class, or a function of gamma"
    add("--agent", "--agents", required=True, metavar="NAME[:key=value,...]", help=about, **several)
    add("--out", required=True, help="a folder for the table and figure; the same command resumes")
    add(
        "--measure",
        default="mistakes",
        help="mistakes (the default), regret, gap_regret, average_regret, pseudo_regret, "
        "suboptimality or reward",
    )
    add("--steps", default="1e6", help="steps in each run (default 1e6)")
    add("--gamma", help="one or more discounts (default 0.9)", **several)
    add("--epsilon", help="one or more accuracies (default 0.01)", **several)
    add("--per", metavar="AXIS", help="select a setting at each gamma, epsilon or mdp", **several)
    add("--until", metavar="settled", help="stop each run once it has settled")
    add("--budget", default="30", help="the settings that each agent tries (default 30)")
    add("--finalists", default="6", help="how many of them are validated (default 6)")
    add("--seeds", default="8,48,64", help="for search, validation and test (default 8,48,64)")
    add("--engine", default="auto", help="walk, batch, leap or auto, the default")
    _add_score(add)


def _worst_case(add: Add) -> None:
    add("agent", metavar="NAME[:key=value,...]", help="the agent (see ucbms list)")
    add("--gamma", default="0.9", help="the discount factor (default 0.9)")
    add("--epsilon", help="the accuracy (default 0.05)")
    add("--states", default="2", help="from 1 to 16 (default 2)")
    add("--actions", default="2", help="from 2 to 16 (default 2)")
    add("--budget", default="1024", help="the most runs that the search may make (default 1024)")
    add("--seed", default="0", help="the seed of the search (default 0)")
    add("--seeds", default="16", help="fresh seeds that evaluate the MDP found (default 16)")
    add("--steps", help="the longest run (default up to 1e36 with leap, and otherwise 1e6)")
    add("--out", help="a folder for the MDP found (mdp.npz, mdp.csv) and its runs (runs.nc)")


def _fluid_limit(add: Add) -> None:
    add("agent", metavar="NAME[:key=value,...]", help="UCBMultiStage or UCBMultiStageAdvantage")
    add("family", nargs="?", default="hard", metavar="MDP", help=f"{_MDP_HELP} (default hard)")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add("--gamma", help="one or more discounts (default 0.9)", **several)
    add("--epsilon", help="one or more accuracies, down to 1e-80 (default 1e-60)", **several)
    add("--resolution", default="1", help="up to 100, for a smaller numerical error (default 1)")


def _study(add: Add) -> None:
    add("name", choices=STUDIES, metavar="NAME", help=f"one of {', '.join(STUDIES)}")
    add("--quick", action="store_true", help="a small size, to see that it runs")
    add("--out", default="results", help="it writes to OUT/NAME (default results)")


def _devices(add: Add) -> None:
    add("--seconds", default="1", help="how long to time each batch size (default 1)")


def _list(add: Add) -> None:
    add("names", nargs="*", metavar="NAME", help="agents or MDPs to explain, built-in or custom")


def _add_score(add: Add) -> None:
    about = "count mistakes without regret, which is faster on large MDPs"
    add("--score", choices=["mistakes"], default=True, help=about)


def _add_file_options(add: Add) -> None:
    for name, summary in spelling.FILE_OPTIONS.items():
        add(f"--{name.replace('_', '-')}", help=summary)


def for_stray_settings(words: Sequence[str], takes_one_value: Mapping[str, bool]) -> str | None:
    """The right spelling of a key=value that stands alone, as in `RMax m=100` or `steps=1e6`.

    `takes_one_value` has an entry for each of the command's flags.
    """
    free = [
        "" if takes_one_value.get(before) else word
        for before, word in zip(["", *words], words, strict=False)
    ]
    first = next((place for place, word in enumerate(free) if _is_stray(word)), None)
    if first is None:
        return None
    key, _, value = free[first].partition("=")
    if (flag := f"--{key.replace('_', '-')}") in takes_one_value:
        return f"for {free[first]} write {flag} {value}"

    start, end = first - 1, first + 1
    if not key and start > 0 and ":" not in free[start]:  # NAME key = value
        start -= 1
    while end < len(free) and (_is_stray(free[end]) or free[end - 1].endswith("=")):
        end += 1
    name, settings = spelling.meant(" ".join(free[max(start, 0) : end]))
    if start < 0 or not name or name.startswith("-") or not settings:
        return f"{free[first]} needs an agent or an MDP and a colon before it, as in RMax:m=100"
    return f"write {spelling.on_the_command_line(name, settings)}, with a colon and no spaces"


def _is_stray(word: str) -> bool:
    names = word, word.rpartition(":")[0]
    is_path = any("/" in n or spelling.looks_like_a_file(n) or os.path.exists(n) for n in names)
    return bool(_STRAY.match(word)) and not is_path


def for_unknown_flag(given: str, words: Sequence[str], flags: Collection[str]) -> list[str]:
    """Suggestions for an unknown flag: agents or MDPs with that parameter, then similar flags."""
    flag, _, value = given.partition("=")
    nearest = [known for known in flags if known.startswith(flag)]
    nearest = nearest or difflib.get_close_matches(flag, flags, n=1)
    others = [word for word in words if word[:1].isalpha()]
    if not others:
        return nearest
    from ucbms_jax.catalogue import parameters_of  # it imports JAX

    key, later = flag[2:].replace("-", "_"), words[words.index(given) + 1 :]
    value = value or (later[0] if later and not later[0].startswith("--") else "true")
    owners = (spelling.meant(word) for word in others)
    return [
        spelling.on_the_command_line(name, settings | {key: value})
        for name, settings in owners
        if key in parameters_of(name)
    ] + nearest
