"""A client of one lab. The program does all the work, so a line means what it does in a file."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

PROGRAM = "vhost-alua"


class LabError(Exception):
    """A call did not pass."""


class HostFailed(LabError, AssertionError):
    """The host under test is at fault: exit status 1."""


class Mistake(LabError):
    """A line or an option is wrong: exit status 2."""


class NoVerdict(LabError):
    """Nothing can be said of the host: exit status 3."""


class UnmetNeed(NoVerdict):
    """The guest lacks what a step needs."""


@dataclass(frozen=True)
class Result:
    """What a call's steps have printed. A guest's standard error is in `stdout` too."""

    stdout: str
    returncode: int


class Lab:
    """An array and its guests, which last until `down`, or until this process ends."""

    def __init__(self, *, command: Sequence[str] = (), **options: object) -> None:
        """Takes the options of `vhost-alua up`: True is a flag, and a list repeats its option.

        `command` is the words after `--`.
        """
        __tracebackhide__ = True
        # A socket's whole path must fit in 107 bytes.
        self.dir = Path(tempfile.mkdtemp(prefix="alua-lab-", dir="/tmp"))
        self.notices: list[str] = []
        self.is_up = False
        self._has_raised = False
        words = [f"--dir={self.dir}", f"--owner={os.getpid()}", *_words(options), "--", *command]
        up = subprocess.run([_program(), "up", *words], capture_output=True, text=True, check=False)
        if up.returncode != 0:
            self.dir.rmdir()
            raise (Mistake if up.returncode == 2 else NoVerdict)(up.stderr.strip())
        self.is_up = True

    def step(self, *lines: str) -> Result:
        """Takes lines of a scenario, whose paths are relative to the current folder."""
        __tracebackhide__ = True
        return _result(self.call("step", text="\n".join(lines), folder=os.getcwd()))

    def guest(
        self,
        command: str,
        *,
        host: str | None = None,
        timeout: str | None = None,
        check: bool = True,
    ) -> Result:
        """Runs a script in a guest's /bin/sh. With `check`, it must exit 0."""
        __tracebackhide__ = True
        return _result(
            self.call("guest", command=command, host=host, timeout=timeout, may_fail=not check)
        )

    def status(self) -> Any:
        """The array's state, as `vhost-alua status --json` prints it."""
        return self.call("status")

    def check(self) -> None:
        """Makes the checks that follow a scenario's last line."""
        __tracebackhide__ = True
        self.call("check")

    def down(self) -> None:
        """Ends the lab. Raises for its verdict, unless an earlier call has raised."""
        __tracebackhide__ = True
        if not self.is_up:
            return
        self.is_up, has_raised = False, self._has_raised
        try:
            self.call("down")
        except LabError:
            if not has_raised:
                raise
        finally:
            shutil.rmtree(self.dir)

    def call(self, verb: str, **fields: object) -> Any:
        """Sends any request of the control protocol, and gives its result."""
        __tracebackhide__ = True
        request = json.dumps({"version": 1, "verb": verb, **fields}).encode() + b"\n"
        # A call that is interrupted closes its connection, which calls its step off.
        try:
            with socket.socket(socket.AF_UNIX) as control, control.makefile("rb") as replies:
                control.connect(str(self.dir / "control.sock"))
                control.sendall(request)
                reply = json.loads(replies.readline())
        except (OSError, ValueError):
            reply = {"ok": False, "error": {"kind": "refused", "message": "the lab has ended"}}
        result = reply.get("result")
        extras = result if isinstance(result, dict) else {}
        for notice in extras.get("notices", []):
            if notice not in self.notices:
                self.notices.append(notice)
                print(f"notice: {notice}")
        if reply["ok"]:
            return result
        self._has_raised = True
        refusal = UnmetNeed if extras.get("unmet_need") else NoVerdict
        error = {"failed": HostFailed, "usage": Mistake}.get(reply["error"]["kind"], refusal)
        raise error(reply["error"]["message"])


def _program() -> str:
    """The one that was installed with this package, whose folder need not be on the PATH."""
    try:
        files = metadata.files(PROGRAM) or []
    except metadata.PackageNotFoundError:
        files = []
    return next((str(file.locate()) for file in files if file.name == PROGRAM), PROGRAM)


def _words(options: dict[str, object]) -> Iterator[str]:
    for key, given in options.items():
        option = "--" + key.replace("_", "-")
        for value in given if isinstance(given, list | tuple) else [given]:
            if value is True:
                yield option
            elif value is not False and value is not None:
                yield f"{option}={value}"


def _result(answer: Any) -> Result:
    steps = answer["steps"]
    statuses = [step["status"] for step in steps if step["status"] is not None]
    return Result("".join(step["output"] for step in steps), statuses[-1] if statuses else 0)
