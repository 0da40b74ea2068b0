"""Reports over ZeroMQ, on 127.0.0.1 alone."""

import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import zmq
from helpers import SMALL, THREE, assert_refused, cli, command, saved

from gr_afdm import AfdmError, Report
from gr_afdm.blocks import ReportSink
from gr_afdm.view.publish import QUEUED, Publisher


@pytest.fixture
def address():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return f"tcp://127.0.0.1:{free.getsockname()[1]}"


@pytest.fixture
def subscriber(address):
    with zmq.Context() as context, context.socket(zmq.SUB) as listening:
        listening.rcvhwm, listening.rcvtimeo, listening.reconnect_ivl = 10, 60_000, 10
        listening.subscribe("")
        listening.connect(address)
        yield listening


def test_what_is_published_is_what_is_printed(recording, address, subscriber):
    done = cli("estimate", recording, "--format", "jsonl", "--publish", address)
    *_, last = map(json.loads, done.stdout.splitlines())
    while (heard := subscriber.recv_json())["time_s"] < last["time_s"]:
        pass
    assert heard == last


def test_the_subscriber_in_the_manual_hears_a_live_run(address, tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "recordings.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```python\n(import zmq.*?)```", page, re.DOTALL)
    setup = saved(SMALL, tmp_path / "p.toml"), "--emulate", saved(THREE, tmp_path / "s.toml")
    listen = [sys.executable, "-u", "-c", code.replace("tcp://127.0.0.1:5555", address)]
    with (
        subprocess.Popen(listen, stdout=subprocess.PIPE, text=True) as listener,
        subprocess.Popen(command("run", "--profile", *setup, "--publish", address)) as sender,
    ):
        try:
            assert listener.stdout.readline().count("aoa_deg") == 3
        finally:
            sender.terminate()
            listener.terminate()


def test_a_subscriber_that_never_reads_holds_nothing_up(address, subscriber):
    sink, report = (
        ReportSink(callback=lambda _: None, publish=address),
        Report(time_s=0, targets=()),
    )
    while not subscriber.poll(10):
        sink._callback(report)
    long, sent = Report(time_s=1, targets=(), flags=("x" * 50_000,)), 4 * QUEUED
    for _ in range(sent):  # far more than the queues hold
        sink._callback(long)
    heard = 0
    while subscriber.poll(300):
        heard += subscriber.recv_json()["time_s"]
    assert 0 < heard < sent


@pytest.mark.parametrize(
    "wrong", ["", "5555", "127.0.0.1:5555", "tcp://127.0.0.1", "tcp://127.0.0.1:0"]
)
def test_an_address_must_be_whole(wrong):
    with pytest.raises(AfdmError, match="Write it as tcp://"):
        Publisher(wrong)


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        assert_refused(cli("simulate", "--publish", address), address, "in use")
