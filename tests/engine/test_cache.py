"""The kernels' cache, tried on a small kernel in a copy of their folder."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from afcec import kernels
from afcec.kernels.assign import assign
from afcec.kernels.jit import KernelCache

KERNEL = """
import numba
from kernels.jit import KernelCache
from kernels.numbers import STEP

@numba.njit
def step(x):
    return x + STEP

step._cache = KernelCache(step.py_func)
print(step(1), "compiled" if step.stats.cache_misses else "loaded")
"""


def test_the_cache_is_used_unless_it_is_stale_or_damaged(tmp_path):
    def result():
        command = [sys.executable, "-B", "-m", "kernels.step"]
        environment = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip()

    (folder := tmp_path / "kernels").mkdir()
    shutil.copy(Path(kernels.__file__).with_name("jit.py"), folder)
    (folder / "__init__.py").touch()
    (folder / "step.py").write_text(KERNEL)
    (folder / "numbers.py").write_text("STEP = 1")
    assert result() == "2 compiled"
    (folder / "numbers.py").write_text("STEP = 5")
    assert result() == "6 compiled"
    (index,), (code,) = (tmp_path.rglob(pattern) for pattern in ("*.nbi", "*.nbc"))
    index.write_bytes(b"")
    assert result() == "6 compiled"
    code.write_bytes(code.read_bytes().replace(b"ELF", b"elf")[:-1] + b"!")
    assert result() == "6 compiled"
    assert result() == "6 loaded"


def test_the_kernels_use_it():
    assert isinstance(assign._cache, KernelCache)


@pytest.mark.slow
def test_a_wait_for_the_compiler_is_explained_once(tmp_path):
    program = "from afcec_families import Symbolic; Symbolic('a*exp(b*x)'); Symbolic('a*sin(b*x)')"
    options = {"env": {"NUMBA_CACHE_DIR": str(tmp_path)}, "capture_output": True, "text": True, "check": True}
    first, second = (subprocess.run([sys.executable, "-c", program], **options).stderr for _ in range(2))
    assert (first.count("Compiling"), second) == (1, "")
