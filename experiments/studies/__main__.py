"""python -m experiments.studies NAME, which is the same as: ucbms study NAME"""

import sys

from ucbms_jax import cli


def main(arguments: list[str] | None = None) -> None:
    words = sys.argv[1:] if arguments is None else arguments
    cli.main(["study", *("headline" if word == "horizon" else word for word in words)])


if __name__ == "__main__":
    main()
