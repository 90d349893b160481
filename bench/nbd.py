"""Slow storage made of nbdkit, and the case that runs on it against fuse2fs over nbdfuse."""

import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from results import Figure
from settings import Settings
from subjects import SUBJECTS, stratafs
from volume import Daemon, Volume, scratch
from workloads import WORKLOADS, Workload, make_inputs

URI = "nbd+unix:///?socket=$IMG.socket"
# With its default of 16 threads, the server would limit the requests in flight.
NBDKIT = "exec nbdkit --foreground --threads 64 --pidfile $IMG.pid --unix $IMG.socket"
BRIDGE = f'mkdir -p $IMG.fuse && exec nbdfuse --pidfile $IMG.fuse.pid $IMG.fuse/disk "{URI}"'
BRIDGED = "$IMG.fuse/disk"
LOCAL = {"stratafs": stratafs(), "fuse2fs": SUBJECTS["fuse2fs"]}
IMAGE = {"stratafs": f'"{URI}"', "fuse2fs": BRIDGED}


def delaying(read_ms: int, write_ms: int, flags: str = "") -> str:
    """The command of a server for $IMG."""
    writes = " ".join(f"delay-{kind}={write_ms}ms" for kind in ("write", "zero", "trim"))
    return f"{NBDKIT} {flags} --filter=delay file $IMG delay-read={read_ms}ms {writes}"


@contextmanager
def running(command: str, volume: Volume, is_ready: Callable[[], bool]) -> Iterator[None]:
    daemon = Daemon(command, Path(tempfile.mkdtemp(dir=volume.folder)), volume.env)
    try:
        deadline = time.monotonic() + volume.limit
        while not is_ready():
            if daemon.process.poll() is not None or time.monotonic() > deadline:
                raise daemon.failure()
            time.sleep(0.005)
        yield
    finally:
        daemon.kill()


def serving(server: str, volume: Volume) -> AbstractContextManager[None]:
    return running(server, volume, Path(f"{volume.image}.pid").exists)


@contextmanager
def bridged(volume: Volume) -> Iterator[None]:
    """Shows the server's export as the file BRIDGED."""
    try:
        with running(BRIDGE, volume, Path(f"{volume.image}.fuse.pid").exists):
            yield
    finally:
        subprocess.run(["umount", "--lazy", "--quiet", f"{volume.image}.fuse"], check=False)


def reach_by(image: str, volume: Volume) -> None:
    """Makes later mounts open `image` in place of the local file."""
    volume.subject = replace(volume.subject, mount=volume.subject.mount.replace("$IMG", image))


def seconds(name: str, work: Workload, inputs: dict[str, str], settings: Settings) -> float:
    """The image is made and filled locally, so nothing of it is cached on the client's side."""
    with scratch(LOCAL[name], settings) as volume, ExitStack() as stack:
        volume.env |= inputs
        volume.fill(work.setup)
        stack.enter_context(serving(delaying(1, 1), volume))
        if name == "fuse2fs":
            stack.enter_context(bridged(volume))
        reach_by(IMAGE[name], volume)
        volume.mount()
        start = time.perf_counter()
        volume.run(work.timed)
        if work.writes:
            volume.unmount()
        taken = time.perf_counter() - start
        volume.finish()
        return taken


def nbd(settings: Settings) -> list[Figure]:
    figures = []
    with tempfile.TemporaryDirectory(prefix="stratafs-bench-", dir=settings.memory) as data:
        inputs = make_inputs(Path(data), settings)
        for work in "untar", "read":
            ours, theirs = (seconds(name, WORKLOADS[work], inputs, settings) for name in LOCAL)
            figures += [
                Figure(f"{work}: stratafs", ours, "s"),
                Figure(f"{work}: fuse2fs over nbdfuse", theirs, "s"),
                Figure(f"{work}: speed over fuse2fs", theirs / ours, "×", at_least=1),
            ]
    return figures


CASES = {"nbd": nbd}
