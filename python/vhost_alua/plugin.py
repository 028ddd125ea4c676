"""The `alua` fixture, and how a lab's verdicts become pytest's."""

import re
import shutil
import tempfile
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pytest

from .lab import HostFailed, Lab, LabError, UnmetNeed

PROPERTY = "alua_report"


class Alua:
    """Starts the labs of one test."""

    def __init__(self, reports: Path, name: str) -> None:
        self._reports = reports
        self._prefix = re.sub(r"[^\w.-]+", "_", name)[:80] + "-"
        self.labs: list[Lab] = []
        self.folders: list[Path] = []
        self.has_failed = False

    def start(self, **options: Any) -> Lab:
        """A fresh array and guests. The keywords are those of `Lab`."""
        __tracebackhide__ = True
        if "report" not in options:
            self._reports.mkdir(parents=True, exist_ok=True)
            self.folders.append(Path(tempfile.mkdtemp(prefix=self._prefix, dir=self._reports)))
            options["report"] = self.folders[-1]
        self.labs.append(Lab(**options))
        return self.labs[-1]


KEY = pytest.StashKey[Alua]()


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("vhost-alua").addoption(
        "--alua-reports",
        metavar="FOLDER",
        help="keep the reports of failed tests there (default: in pytest's temporary folder)",
    )


@pytest.fixture
def alua(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Alua]:
    """`alua.start(**options)` gives a lab, which ends with the test."""
    given = request.config.getoption("--alua-reports")
    reports = request.config.invocation_params.dir / (given or tmp_path_factory.getbasetemp())
    alua = request.node.stash[KEY] = Alua(reports, request.node.name)
    yield alua
    try:
        with ExitStack() as ends:
            for lab in alua.labs:
                ends.callback(lab.down)
    except LabError:
        alua.has_failed = True
        raise
    finally:
        for folder in alua.folders:
            if alua.has_failed and any(folder.iterdir()):
                request.node.user_properties.append((PROPERTY, str(folder / "report.html")))
            else:
                shutil.rmtree(folder)


@pytest.hookimpl(trylast=True)
def pytest_runtest_call(item: pytest.Item) -> None:
    """Runs once the test's function has returned, so that a sick host fails the test itself."""
    __tracebackhide__ = True
    for lab in item.stash[KEY].labs if KEY in item.stash else []:
        if lab.is_up:
            lab.check()


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(
    item: pytest.Item, call: pytest.CallInfo[None]
) -> Generator[None, Any, None]:
    report: pytest.TestReport = (yield).get_result()
    error = call.excinfo.value if call.excinfo else None
    if isinstance(error, UnmetNeed) and call.when != "teardown":
        report.outcome = "skipped"
        report.longrepr = (str(item.path), (item.location[1] or 0) + 1, f"Skipped: {error}")
    elif isinstance(error, LabError) and not isinstance(error, HostFailed) and call.when == "call":
        # pytest counts a failure as an error only outside the call, and no `xfail` may excuse it.
        report.outcome, report.when = "failed", "setup"
        vars(report).pop("wasxfail", None)
    if report.failed and KEY in item.stash:
        item.stash[KEY].has_failed = True


def pytest_terminal_summary(terminalreporter: Any) -> None:
    """The paths travel as properties, which reach this process from xdist's workers, and JUnit."""
    lines = [
        f"{report.nodeid}: {value}"
        for reports in terminalreporter.stats.values()
        for report in reports
        for name, value in getattr(report, "user_properties", [])
        if name == PROPERTY and report.when == "teardown"
    ]
    if lines:
        terminalreporter.section("vhost-alua reports")
        terminalreporter.line("\n".join(lines))
