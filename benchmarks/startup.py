"""Start-up: the help text, the first fit with an empty cache, a later one, and the answer to Ctrl-C."""

import os
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

from afcec import AfCEC
from harness import beside, seconds, sheets

command = str(Path(sys.executable).with_name("afcec"))
times = [
    seconds(lambda: subprocess.run([command, "--help"], capture_output=True, check=True)) for _ in range(9)
]
print(f"afcec --help: {statistics.median(times):.2f} s  at most 0.3")

with tempfile.TemporaryDirectory() as folder:
    file = Path(folder, "points.csv")
    np.savetxt(file, sheets(600, 2, 3), delimiter=",", header="x,y", comments="")

    def run(*words: object, cache: str = folder) -> float:
        """The time of a whole command."""
        env = os.environ | {"NUMBA_CACHE_DIR": cache}
        return seconds(lambda: subprocess.run(words, capture_output=True, check=True, env=env))

    def imports(_: int) -> float:
        """The time that Python takes to import the peers."""
        return run(sys.executable, "-c", "import sklearn.cluster, pandas")

    def first_fit(_: int, verb: str = "fit", *options: str) -> float:
        """The time of a fit that finds nothing in its cache."""
        return run(command, verb, file, *options, cache=tempfile.mkdtemp(dir=folder))

    beside("The first fit / imports", first_fit, imports, "at most 3.8")
    for words in ("regress", "a*exp(b*x)"), ("fit", "--expr", "a*exp(b*x)"):
        title = f"The first {words[0]} of a formula / first fit"
        beside(title, lambda seed, words=words: first_fit(seed, *words), first_fit, "at most 1.5", 1)
    beside("A later fit / imports", lambda _: run(command, "fit", file), imports, "at most 1.3")

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts with it ignored.
X, delays = sheets(10_000_000), []
AfCEC().fit(X[:500])
for wait in 0.2, 0.6, 1.0, 1.5, 2.0, 2.5:
    timer = threading.Timer(wait, os.kill, [os.getpid(), signal.SIGINT])
    start = time.perf_counter()
    timer.start()
    try:
        AfCEC(16).fit(X)
        timer.cancel()
    except KeyboardInterrupt:
        delays.append(time.perf_counter() - start - wait)
print(f"Ctrl-C during a fit of 10M rows: at worst {max(delays):.2f} s  at most 1")
