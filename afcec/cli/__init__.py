"""The ``afcec`` command. Heavy imports wait inside each command, so that ``--help`` is quick."""

import sys

import typer

from afcec.cli import families, fit
from afcec.cli.notices import notice

app = typer.Typer(
    help="Cluster points that lie along curves and surfaces.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in fit.fit, families.families, families.new_family:
    app.command()(command)


def main() -> None:
    """Run the command, and turn a user's mistake into one message."""
    try:
        app()
    except (ValueError, OSError, ImportError) as error:
        notice(error)
        sys.exit(1)
