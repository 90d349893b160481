"""A scratch image, its mount, and what its daemon uses.

Every step has a time limit, and leaving `scratch` leaves no process, mount or file behind.
"""

import os
import select
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from settings import BENCH, Settings
from subjects import Subject


def script(name: str) -> str:
    """The shell command that runs a Python file of this directory."""
    return shlex.join([sys.executable, "-B", str(BENCH / name)])


def under_time(command: str, report: Path) -> list[str]:
    # A direct child's peak memory would start at this interpreter's; GNU time is small.
    return ["time", "--quiet", "-f", "%M", "-o", str(report), "sh", "-c", command]


def peak_mib(report: Path) -> float:
    return int(report.read_text()) / 1024


class Daemon:
    def __init__(self, command: str, folder: Path, env: dict[str, str]) -> None:
        self.folder = folder
        self.final_cpu: float | None = None
        command = f"echo $$ >{folder}/pid; {command}"
        with open(folder / "log", "wb") as log:
            self.process = subprocess.Popen(
                under_time(command, folder / "peak"),
                env=env,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def cpu_seconds(self) -> float:
        """User and system time of all threads so far."""
        if self.final_cpu is not None:
            return self.final_cpu
        pid = int((self.folder / "pid").read_text())
        return time.clock_gettime(~pid << 3 | 2)  # The clock that clock_getcpuclockid(3) names.

    def peak_mib(self) -> float:
        """The peak resident memory of a daemon that has ended."""
        return peak_mib(self.folder / "peak")

    def failure(self) -> RuntimeError:
        log = (self.folder / "log").read_text(errors="replace")
        return RuntimeError(f"the daemon failed: {log[-200:].strip()}")

    def wait(self, limit: int) -> None:
        # Popen.wait with a timeout sleeps in steps, which would be added to the measured time.
        with open(os.pidfd_open(self.process.pid)) as ending:
            if not select.select([ending], [], [], limit)[0]:
                raise TimeoutError(f"the daemon outlived its mount by {limit} s")
        _, status, usage = os.wait4(self.process.pid, 0)
        self.process.returncode = os.waitstatus_to_exitcode(status)
        self.final_cpu = usage.ru_utime + usage.ru_stime
        if self.process.returncode:
            raise self.failure()

    def kill(self) -> None:
        if self.process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()


class Volume:
    def __init__(self, subject: Subject, folder: Path, limit: int) -> None:
        self.subject, self.folder, self.limit = subject, folder, limit
        self.image, self.mountpoint = folder / "image", folder / "mnt"
        self.mountpoint.mkdir()
        self.env = os.environ | {"IMG": str(self.image), "MNT": str(self.mountpoint)}
        self.daemon: Daemon | None = None

    def run(self, command: str) -> str:
        limited = ["timeout", "-k", "5", str(self.limit), "sh", "-c", command]
        done = subprocess.run(limited, env=self.env, capture_output=True, errors="replace")
        if done.returncode == 124:
            raise TimeoutError(f"{command}: not done in {self.limit} s; raise --limit")
        if done.returncode:
            raise RuntimeError(f"{command}: {(done.stderr or done.stdout)[-200:].strip()}")
        return done.stdout

    def seconds(self, command: str) -> float:
        start = time.perf_counter()
        self.run(command)
        return time.perf_counter() - start

    def peak_mib_of(self, command: str) -> float:
        report = self.folder / "command-peak"
        self.run(shlex.join(under_time(command, report)))
        return peak_mib(report)

    def host_mib(self) -> float:
        return self.image.stat().st_blocks / 2048

    def is_mounted(self) -> bool:
        return f" {self.mountpoint} " in Path("/proc/self/mountinfo").read_text()

    def mount(self) -> None:
        if not self.subject.daemon:
            self.run(self.subject.mount)
            return
        self.daemon = Daemon(self.subject.mount, self.folder, self.env)
        deadline = time.monotonic() + self.limit
        while not self.is_mounted():
            if self.daemon.process.poll() is not None:
                raise self.daemon.failure()
            if time.monotonic() > deadline:
                raise TimeoutError(f"not mounted in {self.limit} s")
            time.sleep(0.005)
        self.run("stat -f $MNT")

    def unmount(self) -> None:
        """Returns once all is written. A daemon that keeps no data may still be ending."""
        self.run("sync -f $MNT; umount $MNT")
        if self.daemon and self.subject.keeps_data:
            self.daemon.wait(self.limit)

    def finish(self) -> float:
        """Unmounts if need be, and returns the daemon's peak memory in MiB."""
        if self.is_mounted():
            self.unmount()
        if not self.daemon:
            return 0
        if self.daemon.final_cpu is None:
            self.daemon.wait(self.limit)
        return self.daemon.peak_mib()

    def fill(self, setup: str) -> None:
        """Makes the image, runs `setup` on it if there is one, and leaves it unmounted."""
        self.run(self.subject.mkfs)
        if setup:
            self.mount()
            self.run(setup)
            self.finish()

    def cpu_seconds(self) -> float:
        return self.daemon.cpu_seconds() if self.daemon else 0

    def forget_cached_data(self) -> None:
        if self.subject.keeps_data:
            self.unmount()
            self.mount()
        else:
            self.run("sync -f $MNT; echo 3 >/proc/sys/vm/drop_caches")

    def discard(self) -> None:
        if self.daemon:
            self.daemon.kill()
        if self.is_mounted():
            subprocess.run(["umount", "-l", self.mountpoint], check=False)


@contextmanager
def scratch(subject: Subject, settings: Settings, on_disk: bool = False) -> Iterator[Volume]:
    """A volume that is neither formatted nor mounted yet."""
    parent = settings.disk if on_disk else settings.memory
    with tempfile.TemporaryDirectory(prefix="stratafs-bench-", dir=parent) as folder:
        volume = Volume(subject, Path(folder), settings.limit)
        try:
            yield volume
        finally:
            volume.discard()


@contextmanager
def mounted(subject: Subject, settings: Settings, on_disk: bool = False) -> Iterator[Volume]:
    with scratch(subject, settings, on_disk) as volume:
        volume.run(subject.mkfs)
        volume.mount()
        yield volume
