"""The NBD case: a server that delays each request by 1 ms, against fuse2fs over nbdfuse."""

import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from results import Figure
from settings import Settings
from subjects import SUBJECTS, stratafs
from volume import Daemon, Volume, scratch
from workloads import WORKLOADS, Workload, make_inputs

URI = "nbd+unix:///?socket=$IMG.socket"
SERVER = (
    "exec nbdkit --foreground --pidfile $IMG.pid --unix $IMG.socket --filter=delay file $IMG"
    " delay-read=1ms delay-write=1ms delay-zero=1ms delay-trim=1ms"
)
BRIDGE = f'mkdir -p $IMG.fuse && exec nbdfuse --pidfile $IMG.fuse.pid $IMG.fuse/disk "{URI}"'
LOCAL = {"stratafs": stratafs(), "fuse2fs": SUBJECTS["fuse2fs"]}
IMAGE = {"stratafs": f'"{URI}"', "fuse2fs": "$IMG.fuse/disk"}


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


def seconds(name: str, work: Workload, inputs: dict[str, str], settings: Settings) -> float:
    """The image is made and filled locally, so nothing of it is cached on the client's side."""
    local = LOCAL[name]
    with scratch(local, settings) as volume, ExitStack() as stack:
        volume.env |= inputs
        volume.run(local.mkfs)
        if work.setup:
            volume.mount()
            volume.run(work.setup)
            volume.finish()
        stack.enter_context(running(SERVER, volume, Path(f"{volume.image}.pid").exists))
        if name == "fuse2fs":
            unmount = ["umount", "--lazy", "--quiet", f"{volume.image}.fuse"]
            stack.callback(subprocess.run, unmount, check=False)
            stack.enter_context(running(BRIDGE, volume, Path(f"{volume.image}.fuse.pid").exists))
        volume.subject = replace(local, mount=local.mount.replace("$IMG", IMAGE[name]))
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
