import os
import threading

import pytest

import parnch
from parnch.storage import lock


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    for name, seconds in [("HEARTBEAT", 0.02), ("PATIENCE", 1.5), ("_LAST_GASP", 0.1)]:
        monkeypatch.setattr(lock, name, seconds)


def test_a_live_job_on_another_node_is_respected(tmp_path):
    path, done = tmp_path / ".lock", threading.Event()
    path.write_text("another-node 1 token\n")

    def beat():
        while not done.wait(0.02):
            os.utime(path)

    threading.Thread(target=beat, daemon=True).start()
    with pytest.raises(parnch.ParnchError, match="in use by process 1 on another-node"):
        lock.Lock(path)
    done.set()


@pytest.mark.parametrize("content", ["another-node 1 token\n", ""])
def test_a_dead_job_is_replaced_whatever_its_clock_said(tmp_path, content):
    path = tmp_path / ".lock"
    path.write_text(content)
    os.utime(path, (4e9, 4e9))
    held = lock.Lock(path)
    assert f" {os.getpid()} " in path.read_text()
    held.release()
    assert not path.exists()


def test_a_job_that_was_replaced_stops_and_leaves_the_new_lock(tmp_path):
    path = tmp_path / ".lock"
    held = lock.Lock(path)
    path.write_text("successor 1 token\n")
    with pytest.raises(parnch.ParnchError, match="taken over"):
        held.confirm()
    held.release()
    assert path.exists()
