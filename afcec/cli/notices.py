"""What the command says on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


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
                notice("Compiling the engine. This happens only once, and takes from ten to thirty seconds.")

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Once()):
        yield
