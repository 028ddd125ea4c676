"""Tests the script `attach` on a real guest: pip install vhost-alua pytest, and run pytest."""

import shlex
from pathlib import Path

import pytest

SCRIPT = Path(__file__).with_name("attach")


@pytest.fixture
def lab(alua):
    """A guest that has the script, and a LUN 1 that it has not been told of."""
    lab = alua.start()
    lab.step(f"put {shlex.quote(str(SCRIPT))} /usr/local/bin/", "lun add 1 --size 64M --silent")
    return lab


def wwid(lab):
    return lab.status()["luns"][1]["wwid"]


def test_it_attaches_every_path(lab):
    device = lab.guest(f"attach {wwid(lab)}").stdout.strip()

    assert int(lab.guest(f"blockdev --getsize64 {device}").stdout) == 64 << 20
    lab.step("expect paths --lun 1 4")


def test_it_attaches_while_a_controller_is_down(lab):
    lab.step("controller a down")

    device = lab.guest(f"attach {wwid(lab)}").stdout.strip()

    lab.guest(f"dd if={device} of=/dev/null count=1 iflag=direct", timeout="30s")


def test_it_gives_up_on_a_lun_that_is_not_there(lab):
    result = lab.guest("attach 3600000000000000000000000000000ff 2", check=False)

    assert result.returncode == 1
    assert "no multipath device" in result.stdout
