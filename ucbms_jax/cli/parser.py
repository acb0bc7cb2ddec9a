"""The command line's grammar."""

import argparse
import difflib
from typing import Any, NoReturn

from ucbms_jax import __version__

FILE_OPTIONS = {
    "terminal": "absorb (the default) or restart: what absorbing states do",
    "start": "the start state's id",
    "outcome": "which model of a CSV file with an idoutcome column",
    "encoding": "a CSV file's encoding, if it is not detected",
    "decimal": "a CSV file's decimal mark, if it is ambiguous",
    "layout": "the axes of P in an npz or MATLAB file, such as SAS', ASS' or SS'A",
}
STUDIES = ("headline", "accuracy_and_size", "tuning", "ablations", "published", "finality")
_MDP_HELP = (
    "a built-in name, a CSV, npz or .mat file, or a Gymnasium id; NAME:key=value sets options"
)


class _Parser(argparse.ArgumentParser):
    """It takes no abbreviations: `--seed 3` would mean `--seeds 3`, which is three seeds."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        options, unknown = super().parse_known_args(args, namespace)
        flags = [flag for action in self._actions for flag in action.option_strings]
        for given in (word.partition("=")[0] for word in unknown if word.startswith("--")):
            nearest = [flag for flag in flags if flag.startswith(given)]
            if nearest := nearest or difflib.get_close_matches(given, flags, n=1):
                self.error(f"unrecognized option {given}; did you mean {' or '.join(nearest)}?")
        return options, unknown

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="ucbms", description="Simulate PAC reinforcement learning on tabular MDPs."
    )
    parser.add_argument("--version", action="version", version=f"ucbms-jax {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, summary: str) -> Any:
        return commands.add_parser(name, help=summary, description=summary).add_argument

    add = command("run", "run agents on an MDP over many seeds; with no arguments, a demo")
    add("mdp", nargs="?", metavar="MDP", help=f"{_MDP_HELP} (default river_swim)")
    add("--mdp", dest="named_mdp", metavar="MDP", help="the same, as an option")
    add(
        "--agent",
        "--agents",
        nargs="+",
        action="extend",
        metavar="NAME[:key=value,...]",
        help="one or more agents, with their default constants unless set (see ucbms list); "
        "package.module.Class names your own",
    )
    add("--gamma", help="the discount (default 0.9, or a file's own)")
    add(
        "--epsilon",
        nargs="+",
        action="append",
        help="the accuracy to score, and that of agents without their own (default 0.01); any "
        "further values are scored too",
    )
    add("--steps", default="1e6", help="steps in each run, up to 1e36 (default 1e6)")
    add("--seeds", default="100", help="a count, or a list such as 3,7 (default 100)")
    add("--bonus-scale", help="multiplies the bonus of agents that have one; the papers use 1")
    add("--failure-prob", help="the failure probability p (default 0.05)")
    add("--engine", default="auto", help="auto, walk, batch or leap")
    add("--until", metavar="settled", help="stop each run once its count has settled")
    add(
        "--record",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="any of gap_regret, pseudo_regret, optimism, counts, visits, policy, q_history",
    )
    add("--no-score", action="store_true", help="record reward and Q only")
    add("--precision", type=int, help="64 or 32 bits")
    add("--devices", help="how many local devices the batch engine uses")
    add("--out", help="a folder for runs.nc and runs.png, or the path of a .nc file")
    _add_file_options(add)

    add = command("solve", "print an MDP's optimal values and policy, and how hard it is")
    add("mdp", metavar="MDP", help=_MDP_HELP)
    add("--gamma", help="the discount")
    add("--epsilon", default="0.1", help="the accuracy to judge hardness at (default 0.1)")
    add("--json", action="store_true", help="print values and policy as JSON")
    add("--all", action="store_true", help="list every state, not only the first 50")
    _add_file_options(add)

    add = command("sweep", "run or resume the study in a TOML file")
    add("config", help="the study's TOML file")
    add("--out", help="the folder for its results")
    add("--dry-run", action="store_true", help="print the cells, compilations, memory and time")
    add("--shard", metavar="i/n", help="do only part i of n, counting from 0")
    add("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")
    add("--local-cluster", metavar="WORKERS", help="start a Dask cluster on loopback")
    add("--csv", metavar="FILE", help="also write the results as tidy CSV")

    add = command("report", "write an HTML page, with CSV and LaTeX tables, for stored results")
    add("results", help="a sweep's folder or its study.json, or what `run --out` wrote")
    add("--out", help="the folder to write to (default: beside the results)")

    add = command("worst-case", "search for the MDP on which an agent makes most mistakes")
    add("agent", metavar="NAME[:key=value,...]", help="the agent (see ucbms list)")
    add("--gamma", default="0.9", help="the discount (default 0.9)")
    add("--epsilon", help="the accuracy (default 0.05)")
    add("--states", default="2", help="from 1 to 16 (default 2)")
    add("--actions", default="2", help="from 2 to 16 (default 2)")
    add("--budget", default="1024", help="the most runs that the search may make (default 1024)")
    add("--seed", default="0", help="fixes the search (default 0)")
    add("--seeds", default="16", help="how many fresh seeds judge the winner (default 16)")
    add("--steps", help="the longest run (default: as far as the agent can leap, or else 1e6)")
    add("--out", help="a folder for the winner as mdp.npz and mdp.csv, and its runs as runs.nc")

    add = command("study", "run or resume one of the studies behind the published results")
    add("name", choices=STUDIES, metavar="NAME", help=f"one of {', '.join(STUDIES)}")
    add("--quick", action="store_true", help="a small size, to see that it runs")
    add("--out", default="results", help="it writes to OUT/NAME (default results)")

    add = command("list", "show the agents and MDPs with their parameters")
    add("names", nargs="*", metavar="NAME", help="show only these, or an agent of your own")
    return parser


def _add_file_options(add: Any) -> None:
    for name, summary in FILE_OPTIONS.items():
        add(f"--{name}", help=summary)
