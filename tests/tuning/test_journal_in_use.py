"""What others do to a journal while its search runs loses no trial."""

import errno
import fcntl
import json
import os
import signal
import stat
import subprocess
import sys

import jax
import pytest

import stp_jax

KEY = jax.random.key(0)


def run(path, max_evals=6, after=None, fun=float):
    """A search that does `after[k]` to its journal when k trials have ended."""

    def callback(result):
        (after or {}).get(result.num_evals, lambda _: None)(path)

    options = {"key": KEY, "max_evals": max_evals, "journal": path, "callback": callback}
    return stp_jax.tune(stp_jax.host(fun), stp_jax.knobs.uniform(0, 1), **options)


def never(x):
    raise AssertionError("A finished trial ran again.")


def saved_as(change):
    """As an editor saves: another file takes the old one's place."""

    def save(path):
        path.with_name("new").write_bytes(change(path.read_bytes()))
        path.with_name("new").replace(path)

    return save


def remove_the_folder(path):
    for file in path.parent.iterdir():
        file.unlink()
    path.parent.rmdir()


EDITS = {
    "deleted": os.remove,
    "folder deleted": remove_the_folder,
    "emptied": lambda path: path.write_bytes(b""),
    "last newline stripped": lambda path: path.write_bytes(path.read_bytes().rstrip()),
    "cut within a line": saved_as(lambda data: data[:-9]),
    "an older version": saved_as(lambda data: b"".join(data.splitlines(keepends=True)[:2])),
    "another encoding": saved_as(lambda data: data.decode().replace("\n", "\r\n").encode("utf-16")),
}


@pytest.mark.parametrize("trials", [3, 6], ids=["midway", "at the end"])
@pytest.mark.parametrize("edit", EDITS)
def test_the_file_stays_whole(tmp_path, edit, trials):
    path = tmp_path / "folder" / "j"
    result = run(path, after={trials: EDITS[edit]})
    assert run(path, fun=never).trials == result.trials == run(None).trials
    assert list(path.parent.iterdir()) == [path]


def test_a_file_that_can_no_longer_be_read_is_set_aside(tmp_path):
    with pytest.warns(UserWarning, match=r"now j\.1\.bak"):
        result = run(tmp_path / "j", after={3: saved_as(lambda _: b"my notes")})
    assert run(tmp_path / "j", fun=never).trials == result.trials
    assert (tmp_path / "j.1.bak").read_bytes() == b"my notes"


@pytest.mark.parametrize("edit", [lambda _: None, os.remove, saved_as(bytes)])
def test_a_second_search_is_refused_until_the_first_has_ended(tmp_path, edit):
    (tmp_path / "link").symlink_to(tmp_path / "j")

    def second(path):
        edit(path)
        for name in ("j", "link"):
            with pytest.raises(ValueError, match="in use by another search"):
                run(tmp_path / name, fun=never)

    assert run(tmp_path / "j", after={2: second}).trials == run(tmp_path / "link", fun=never).trials


HOLDER = """
import os, sys, jax, stp_jax

def loss(x):
    if x != 0.5:
        if os.fork():  # The worker outlives its parent.
            print("waiting", flush=True)
        sys.stdin.read()
        os._exit(0)
    return x

x = stp_jax.knobs.uniform(0, 1)
stp_jax.tune(stp_jax.host(loss), x, key=jax.random.key(0), max_evals=8, journal=sys.argv[1])
"""


def test_the_lock_of_another_process_ends_with_it(tmp_path):
    path, pipes = tmp_path / "j", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-W", "ignore", "-c", HOLDER, path], **pipes) as holder:
        assert holder.stdout.readline() == b"waiting\n"
        with pytest.raises(ValueError, match="in use"):
            run(path, fun=never)
        holder.send_signal(signal.SIGKILL)
        holder.wait()
        assert [trial["value"] for trial in run(path, 2, fun=lambda _: 9).trials] == [0.5, 9]


def test_a_file_system_with_no_locks_gets_a_warning(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.warns(UserWarning, match="has no locks"):
        run(tmp_path / "j", 2)
    assert len(list(map(json.loads, (tmp_path / "j").read_text().splitlines()))) == 3


def test_the_folders_of_a_new_file_are_synced(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor)))
    run(tmp_path / "new" / "j", 1)
    folders = {status.st_ino for status in synced if stat.S_ISDIR(status.st_mode)}
    assert {tmp_path.stat().st_ino, (tmp_path / "new").stat().st_ino} <= folders


def test_the_lock_holds_where_it_needs_a_file_open_for_writing(tmp_path, monkeypatch):
    def as_on_nfs(descriptor, operation, flock=fcntl.flock):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, "Bad file descriptor")
        flock(descriptor, operation)

    monkeypatch.setattr("fcntl.flock", as_on_nfs)
    with pytest.raises(ValueError, match="in use by another search"):
        run(tmp_path / "j", after={2: run})


def test_a_full_disk_is_blamed_on_the_journal_and_costs_no_trial(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match="No space") as caught, pytest.warns(match="may lack trials"):
        run(tmp_path / "j", after={2: lambda _: monkeypatch.setattr(os, "fsync", full)})
    notes = " ".join(caught.value.__notes__)
    assert f"journal {tmp_path / 'j'} could not be written" in notes
    assert "raised" not in notes
    assert len(caught.value.stp_result.trials) == 3
