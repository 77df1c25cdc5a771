"""The ``afcec`` command. Heavy imports wait inside each command, so that ``--help`` is quick."""

import gc
import os
import sys
import warnings
from contextlib import redirect_stderr

import typer

from afcec.cli import compare, families, fit, regress, use
from afcec.cli.options import with_groups
from afcec.cli.outputs import Unbreakable, notice

_COLLECTION_INTERVAL = 500_000

app = typer.Typer(
    help="Cluster points that lie along curves and surfaces.\n\n"
    "\b\nExample:\n  afcec fit points.csv --plot clusters.png",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
_OF_MODELS = fit.fit, regress.regress, use.predict, use.sample, use.plot, use.show, compare.compare
for command in *_OF_MODELS, families.families, families.new_family:
    app.command(short_help=(command.__doc__ or "").partition("\n")[0])(with_groups(command))


def run() -> None:
    """The program. Imports make a million objects that never die, so the collector is kept away from them."""
    gc.set_threshold(_COLLECTION_INTERVAL)
    try:
        main()
    finally:
        gc.freeze()


def main() -> None:
    """Run the command, and turn a user's mistake into one message."""
    os.environ.setdefault("MPLBACKEND", "Agg")
    if hasattr(sys.stdout, "reconfigure"):
        # A file or a pipe gets UTF-8 everywhere. A terminal may lack some letters, and must not fail on them.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    try:
        with warnings.catch_warnings(), redirect_stderr(Unbreakable(sys.stderr)):
            warnings.showwarning = lambda message, *_, **__: notice(message)
            app(windows_expand_args=False)  # It would take a*x for a pattern of files.
    except (ValueError, OSError, ImportError, MemoryError) as error:
        is_about_a_file = isinstance(error, OSError) and error.filename
        notice(f"{error.filename}: {error.strerror}" if is_about_a_file else str(error) or "Out of memory.")  # type: ignore[union-attr]
        sys.exit(1)
