"""Drives an array through its control socket. Needs only pytest, and vhost-alua on PATH."""

import json
import socket
import subprocess
import tempfile

import pytest


class Refused(Exception):
    pass


@pytest.fixture
def array():
    """Serves a private array, and gives a function that sends it one verb."""
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as control:
        server = subprocess.Popen(["vhost-alua", "serve", "--dir", folder], stderr=subprocess.PIPE)
        try:
            # Its first line comes once every socket accepts connections.
            first_line = server.stderr.readline()
            assert first_line.startswith(b"Serving"), first_line
            control.connect(f"{folder}/control.sock")
            replies = control.makefile()

            def call(verb, **fields):
                control.sendall(json.dumps({"version": 1, "verb": verb, **fields}).encode() + b"\n")
                reply = json.loads(replies.readline())
                if not reply["ok"]:
                    raise Refused(reply["error"]["message"])
                return reply["result"]

            yield call
        finally:
            server.terminate()
            server.communicate()


def test_a_takeover_moves_the_lun(array):
    array("controller", controller="a", action="down", over="100ms", wait=True)

    lun = array("status")["luns"][0]
    assert lun["owner"] == "b"
    assert lun["states"] == {"a": "unavailable", "b": "optimized"}


def test_a_rule_lasts_until_it_is_cleared(array):
    rule = array("fault", action="add", on="a1", op="read", effect="sense", code="03/11/00")
    assert [listed["id"] for listed in array("fault", action="list")] == [rule["id"]]

    array("fault", action="clear", id=rule["id"])
    assert array("fault", action="list") == []


def test_an_expectation_fails_without_a_guest(array):
    with pytest.raises(Refused):
        array("expect", action="io", on="a", within="100ms")
