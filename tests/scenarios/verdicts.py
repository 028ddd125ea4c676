"""One test for each way in which the plugin ends a test. python.rs runs them, and checks how."""

import pytest
from vhost_alua import HostFailed


def test_passes(alua):
    lab = alua.start(boot_timeout="10m")
    with pytest.raises(HostFailed, match="exit status 1"):
        lab.step("guest false")
    result = lab.guest("echo one\necho two; exit 3", check=False)
    assert (result.stdout, result.returncode) == ("one\ntwo\n", 3)


def test_fails_after_its_last_line(alua):
    lab = alua.start(boot_timeout="10m")
    # The lab's own steps come before the warning, and only a request to the array after it.
    lab.guest("(grep -q 'Failing path' /dev/kmsg; echo '<4>BUG: planted' >/dev/kmsg) >&- 2>&- &")
    lab.call("port", port=["b1"], action="offline")


def test_is_skipped(alua):
    alua.start(boot_timeout="10m").guest("no-such-program")


@pytest.mark.xfail
def test_has_no_verdict(alua):
    alua.start(vm=True, command=["-no-such-option"])
