"""Claims on run folders, and atomic files."""

import errno
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from torchmv._app.folder import Folder, write_text


def create_together(out, count=8):
    barrier = threading.Barrier(count)

    def create(number):
        folder = Folder()
        barrier.wait()
        try:
            return folder.create(out, "job", str(number), None)
        except FileExistsError:
            return None
        finally:
            folder.release()

    with ThreadPoolExecutor(count) as pool:
        return {number: path for number, path in enumerate(pool.map(create, range(count))) if path}


def test_jobs_that_start_together_get_a_version_each():
    Path("tb_logs/job/version_3").mkdir(parents=True)
    made = create_together(None)
    assert set(os.listdir("tb_logs/job")) == {f"version_{n}" for n in range(3, 12)}
    assert [(path / "config.yaml").read_text() for path in made.values()] == list("01234567")


@pytest.mark.parametrize("exists", [False, True])
@pytest.mark.parametrize("locks", [False, True])
def test_of_jobs_that_name_one_folder_one_gets_it(monkeypatch, exists, locks):
    if not locks:
        monkeypatch.setattr(Folder, "_lock", lambda self, path: None)
    if exists:
        os.mkdir("out")
    (winner,) = create_together(Path("out"))
    assert Path("out/config.yaml").read_text() == str(winner)
    assert os.listdir() == ["out"]


def test_a_running_job_keeps_others_out():
    running, other = Folder(), Folder()
    path = running.create(None, "job", "", None)
    with pytest.raises(FileExistsError, match="another job is running"):
        other.open(path)
    other.release()
    running.release()
    other.open(path)
    other.release()


def test_a_full_disk_leaves_the_old_file_whole(monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_text(Path("summary.json"), "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"could not write summary\.json: No space"):
        write_text(Path("summary.json"), "new")
    assert os.listdir() == ["summary.json"]
    assert Path("summary.json").read_text() == "old"
