"""What the command says on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO


class Unbreakable:
    """A stream for notices and progress, whose reader may go away without stopping the work."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        """Write, if anyone is still listening."""
        with suppress(BrokenPipeError):
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        """The same."""
        with suppress(BrokenPipeError):
            self._stream.flush()


def notice(message: object) -> None:
    """Tell the user something that is not a result."""
    text = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(message))
    print(f"afcec: {text}", file=sys.stderr, flush=True)


@contextmanager
def compiling_notice() -> Iterator[None]:
    """Explain the wait if numba starts to compile, which it does only when its cache is empty."""
    from numba.core import event

    class Once(event.Listener):  # type: ignore[misc]
        has_spoken = False

        def on_start(self, _: object) -> None:
            if not self.has_spoken:
                self.has_spoken = True
                notice("Compiling the engine. This happens only once, and takes from five to twenty seconds.")

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Once()):
        yield
