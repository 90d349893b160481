"""The latency cases: whether stratafs overlaps its waits for a slow NBD server."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import median

from nbd import NBDKIT, URI, delaying, reach_by, serving
from results import Figure
from settings import BENCH, Settings
from subjects import stratafs
from volume import Volume, scratch, script

DELAY_MS = 2
SERVER = delaying(DELAY_MS, DELAY_MS)
SHORT_DELAY_NS = 100_000
READERS = 64
WRITERS = 16
POINTER_BLOCK_KIB = 512
"""How much of a file one pointer block covers."""
FIO = "fio --name=job --thread --fallocate=none --invalidate=0 --bs=4k"


@contextmanager
def remote(
    setup: str, settings: Settings, server: str = SERVER, flags: str = ""
) -> Iterator[Volume]:
    """A fresh mount over NBD, of an image on which `setup` has run locally."""
    with scratch(stratafs(), settings) as volume:
        volume.fill(setup)
        volume.subject = stratafs(flags=flags)
        reach_by(f'"{URI}"', volume)
        with serving(server, volume):
            volume.mount()
            yield volume
            volume.finish()


def counter(volume: Volume, layer: str, name: str) -> int:
    return int(json.loads(volume.run("stratafs stats --json $MNT"))[layer][name])


def straight_file(mib: int) -> str:
    return f"{FIO} --filename=$MNT/straight --size={mib}M --rw=write --bs=1M"


def random_reads(volume: Volume, mib: int, jobs: int, reads: int, seed: int) -> tuple[float, int]:
    """Seconds, and device reads, for `jobs` threads that each read in a part of their own."""
    part = mib * 1024 // jobs
    before = counter(volume, "device", "reads")
    report = volume.run(
        f"{FIO} --filename=$MNT/straight --readonly --rw=randread --randseed={seed}"
        f" --numjobs={jobs} --size={part}k --offset_increment={part}k --io_size={4 * reads}k"
        " --gtod_reduce=1 --group_reporting --output-format=json"
    )
    seconds = max(1, json.loads(report)["jobs"][0]["read"]["runtime"]) / 1000
    return seconds, counter(volume, "device", "reads") - before


def readers_against_one(
    settings: Settings, delay: float, server: str
) -> tuple[list[Figure], float]:
    """Figures that have no target, and the speed of many readers over that of one."""
    mib = settings.scaled(256)
    alone, each = settings.scaled(300), settings.scaled(100)
    with remote(straight_file(mib), settings, server, "--read-only") as volume:
        # Otherwise the lone reader would also wait for a pointer block at almost every read.
        random_reads(volume, mib, READERS, settings.scaled(32), seed=1)
        one = alone / random_reads(volume, mib, 1, alone, seed=2)[0]
        seconds, device_reads = random_reads(volume, mib, READERS, each, seed=3)
    many = READERS * each / seconds
    figures = [
        Figure("one reader", one, "reads/s"),
        Figure(f"{READERS} readers", many, "reads/s"),
        Figure("device reads for each of their reads", device_reads / (READERS * each), "reads"),
        Figure("device reads in flight", device_reads * delay / seconds, "reads"),
    ]
    return figures, many / one


def readers(settings: Settings) -> list[Figure]:
    figures, gain = readers_against_one(settings, DELAY_MS / 1e3, SERVER)
    return [*figures, Figure(f"speed, {READERS} readers over one", gain, "×", at_least=24)]


def in_flight(settings: Settings) -> list[Figure]:
    server = (
        f"cc -O2 -shared -fPIC -o $IMG.so {BENCH / 'slow_reads.c'}"
        f" && export DELAY_NS={SHORT_DELAY_NS} && {NBDKIT} $IMG.so"
    )
    figures, gain = readers_against_one(settings, SHORT_DELAY_NS / 1e9, server)
    return [*figures, Figure(f"speed, {READERS} readers over one", gain, "×")]


def shuffled(settings: Settings) -> list[Figure]:
    mib = settings.scaled(128)
    writes = {
        "straight": straight_file(mib),
        "shuffled": f"{FIO} --filename=$MNT/shuffled --size={mib}M --rw=randwrite --randseed=1",
    }
    figures, seconds = [], {}
    for name, write in writes.items():
        with remote(write, settings) as volume:
            before = counter(volume, "device", "reads")
            seconds[name] = volume.seconds(f"dd if=$MNT/{name} of=/dev/null bs=1M status=none")
            reads = counter(volume, "device", "reads") - before
        figures += [
            Figure(f"reading {mib} MiB, {name}", seconds[name], "s"),
            Figure(f"device reads, {name}", reads, "reads"),
        ]
    ratio = seconds["shuffled"] / seconds["straight"]
    return [*figures, Figure("time, shuffled over straight", ratio, "×", at_most=8)]


def syncs(settings: Settings) -> list[Figure]:
    each = settings.scaled(25)
    with remote("", settings) as volume:
        before = counter(volume, "tree", "commits")
        seconds = volume.seconds(f"{script('syncers.py')} create $MNT {WRITERS} {each}")
        commits = counter(volume, "tree", "commits") - before
        logged = counter(volume, "tree", "logged_syncs")
    return [
        Figure(f"{WRITERS} writers", WRITERS * each / seconds, "syncs/s"),
        Figure("commits", commits, "commits"),
        Figure("served by the intent log", logged, "syncs"),
        Figure("syncs a commit", WRITERS * each / max(1, commits), "syncs", at_least=6),
    ]


def after_rm(settings: Settings) -> list[Figure]:
    blocks = settings.scaled(4096)
    sparse = (
        f"{FIO} --filename=$MNT/sparse --rw=write:{POINTER_BLOCK_KIB - 4}k"
        f" --size={blocks * POINTER_BLOCK_KIB}k --io_size={4 * blocks}k"
    )
    with remote(sparse, settings) as volume:

        def probes(name: str) -> list[float]:
            small = "dd if=/dev/zero bs=4k count=1 conv=fsync status=none"
            return [volume.seconds(f"{small} of=$MNT/{name}-{n} && df $MNT") for n in range(5)]

        usual = median(probes("before"))
        removal = volume.seconds("rm $MNT/sparse")
        after = probes("after")
    return [
        Figure(f"rm of a file with {blocks:,} pointer blocks", removal * 1e3, "ms"),
        Figure("fsync and df, usually", usual * 1e3, "ms"),
        Figure("fsync and df, just after rm", after[0] * 1e3, "ms"),
        Figure("time, just after rm over usual", after[0] / usual, "×", at_most=5),
        Figure("time, slowest of five after rm over usual", max(after) / usual, "×", at_most=5),
    ]


def bystander(settings: Settings) -> list[Figure]:
    figures = []
    with remote("", settings, delaying(DELAY_MS, 100)) as volume:
        for waiting in 8, 64:
            times = volume.run(f"{script('syncers.py')} bystander $MNT {waiting}")
            lookup, fsync = map(float, times.split())
            figures += [
                Figure(f"quickest of {waiting} fsyncs", fsync * 1e3, "ms"),
                Figure(f"a lookup while {waiting} wait", lookup * 1e3, "ms"),
                Figure(f"time, lookup over quickest of {waiting}", lookup / fsync, "×"),
            ]
    return figures


CASES = {
    case.__name__.replace("_", "-"): case
    for case in (readers, in_flight, shuffled, syncs, after_rm, bystander)
}
