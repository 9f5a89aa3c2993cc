"""Building, caching and loading the C++, on the smallest of its libraries."""

import os
import select
import shutil
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import torch
from support import cloud, gaussian, on_threads

import torchmv as mv
from torchmv._operators import build, noise

pytestmark = pytest.mark.skipif(
    not any(map(shutil.which, ["g++", "clang++", "c++"])), reason="There is no C++ compiler."
)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache, in a process that has loaded nothing."""
    monkeypatch.setenv("TORCHMV_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("TORCHMV_NATIVE", raising=False)
    monkeypatch.setattr(build._process, "notified", False)
    build.library.cache_clear()
    yield tmp_path / "cache"
    build.library.cache_clear()


def loads():
    """Whether the library is found or built anew, and works."""
    native = build.library.__wrapped__("bounds", torch.float32, "DIM=1")
    box = torch.empty(2)
    native.call("bounds", torch.tensor([2.0, -1.0, 3.0]), 1, 3, box)
    return box.tolist() == [-1, 3]


def test_builds_that_start_together_leave_one_library_for_later(cache, monkeypatch):
    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(lambda _: loads(), range(3)))
    assert [path.suffix for path in cache.iterdir()] == [".so"]
    monkeypatch.setattr(build, "_run", lambda command: pytest.fail("It was built again."))
    assert loads()


def test_a_damaged_library_is_built_again(cache):
    assert loads()
    (path,) = cache.iterdir()
    whole = path.read_bytes()
    path.unlink()  # This process has it mapped.
    path.write_bytes(whole[:1000])
    assert loads()
    assert path.read_bytes() == whole


def test_another_cpu_on_the_same_cache_gets_its_own_library(cache, monkeypatch):
    assert loads()
    find = build._compiler

    def elsewhere(*settings):
        command, macros = find(*settings)
        return command, [*macros, "#define __ANOTHER_EXTENSION__ 1"]

    monkeypatch.setattr(build, "_compiler", elsewhere)
    assert loads()
    assert len(list(cache.iterdir())) == 2


def test_a_home_that_cannot_be_written_is_no_obstacle(cache, tmp_path, monkeypatch):
    # Nobody can make a folder inside a file, whereas root ignores permissions.
    (home := tmp_path / "home").touch()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.delenv("TORCHMV_CACHE")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr(build.tempfile, "tempdir", str(tmp_path))
    assert loads()
    assert len(list(tmp_path.glob("torchmv-*/bounds-*.so"))) == 1


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_without_a_compiler_a_solve_gives_one_notice_and_the_same_path(
    request, monkeypatch, compiler
):
    def solve():
        sde = mv.McKeanVlasov(mv.Projected(gaussian), 0.5)
        return mv.solve(sde, cloud(3000, 1).float(), t1=0.1, dt=0.01, seed=0).x

    native = solve()
    request.getfixturevalue("cache")
    monkeypatch.setenv("CXX", compiler)
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        torch.testing.assert_close(solve(), native)
    (notice,) = notices
    assert "name a compiler in CXX" in str(notice.message)


def test_the_twins_can_be_turned_off_in_silence(cache, monkeypatch, recwarn):
    monkeypatch.setenv("TORCHMV_NATIVE", "0")
    assert build.library("noise") is None
    assert not recwarn.list
    assert not cache.exists()


def draw(count):
    return noise.increments(torch.ones(1, 2, dtype=torch.int32), torch.ones(()), (), 0, count)


@pytest.mark.parametrize("threads", [1, 2])
def test_the_work_goes_to_as_many_threads_as_torch_may_use(threads):
    def clocks():
        return {t.id: t.user_time + t.system_time for t in psutil.Process().threads()}

    def shares():
        draw(10**6)
        before, spent = clocks(), [0]
        while sum(spent) < 0.4:
            draw(10**7)
            spent = [time - before.get(thread, 0) for thread, time in clocks().items()]
        return [time / sum(spent) for time in spent]

    assert sum(share > 0.15 for share in on_threads(threads, shares)) == threads


@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_child_of_a_fork_computes_on_threads_of_its_own():
    def in_child():
        expected, (reader, writer) = draw(10**6).numpy(), os.pipe()
        if (child := os.fork()) == 0:
            try:
                os.write(writer, b"same" if (draw(10**6).numpy() == expected).all() else b"not")
            finally:
                os._exit(0)
        os.close(writer)
        answer = os.read(reader, 4) if select.select([reader], [], [], 60)[0] else b"stuck"
        os.close(reader)
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        return answer

    assert on_threads(2, in_child) == b"same"
