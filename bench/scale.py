"""The scale cases: whether stratafs keeps its pace and its memory budget as things grow."""

import time
from statistics import median

from packing import pack
from results import Figure
from settings import MIB, Settings
from subjects import stratafs
from volume import Volume, mounted, scratch, script

CACHE_MIB = 256
CACHE = f"--cache-size {CACHE_MIB}M"
FEW_MIB = 8
ACTIONS = ("create", "lookup", "remove")


def daemon_memory(when: str, peak_mib: float, inodes: int = 0) -> Figure:
    budget = CACHE_MIB + 96 + 100 * inodes / MIB
    return Figure(f"daemon's peak memory, {when}", peak_mib, "MiB", at_most=budget)


def file_costs(
    count: int, per_directory: int, settings: Settings
) -> tuple[list[float], list[Figure]]:
    """Microseconds a file for each of ACTIONS, and the memory that they took."""
    with mounted(stratafs(flags=CACHE), settings) as volume:

        def cost(action: str) -> float:
            command = f"{script('many_files.py')} {action} $MNT {count} {per_directory}"
            return float(volume.run(command)) / count * 1e6

        costs = [cost("create")]
        memory = [daemon_memory(f"creating {count:,}", volume.finish(), count)]
        fsck = volume.peak_mib_of("fsck-stratafs $IMG")
        memory.append(Figure(f"fsck's peak memory on {count:,}", fsck, "MiB", at_most=256))
        volume.mount()
        costs += [cost("lookup"), cost("remove")]
        memory.append(daemon_memory(f"looking up and removing {count:,}", volume.finish(), count))
    return costs, memory


def growth(few: int, many: int, per_directory: int, settings: Settings) -> list[Figure]:
    few, many = settings.scaled(few), settings.scaled(many)
    small_costs, _ = file_costs(few, per_directory, settings)
    large_costs, memory = file_costs(many, per_directory, settings)
    figures = []
    for action, small, large in zip(ACTIONS, small_costs, large_costs, strict=True):
        figures += [
            Figure(f"{action}, each of {few:,}", small, "µs"),
            Figure(f"{action}, each of {many:,}", large, "µs"),
            Figure(f"{action}, {many:,} over {few:,}", large / small, "×", at_most=1.5),
        ]
    return figures + memory


def directory(settings: Settings) -> list[Figure]:
    return growth(30_000, 300_000, settings.scaled(300_000), settings)


def tree(settings: Settings) -> list[Figure]:
    return growth(100_000, 1_000_000, 100, settings)


def sparse(settings: Settings) -> list[Figure]:
    """Holes are meant to cost nothing, so the size factor does not apply."""
    with scratch(stratafs(4 << 40), settings) as volume:
        figures = [
            Figure("mkfs of 4 TiB", volume.seconds(volume.subject.mkfs), "s", at_most=1),
            Figure("host space after mkfs", volume.host_mib(), "MiB", at_most=FEW_MIB),
        ]
        start = time.perf_counter()
        volume.mount()
        figures += [
            Figure("mount of 4 TiB", time.perf_counter() - start, "s", at_most=1),
            Figure("host space after mount", volume.host_mib(), "MiB", at_most=FEW_MIB),
        ]
        for step, command in (
            ("make", "truncate -s 8T $MNT/file"),
            ("append to", f"echo >>$MNT/file && test $(stat -c %s $MNT/file) = {(8 << 40) + 1}"),
            ("remove", "rm $MNT/file"),
        ):
            seconds = volume.seconds(f"{command} && stratafs sync $MNT")
            figures.append(Figure(f"{step} a file of 8 TiB", seconds, "s", at_most=1))
        volume.finish()
        return [
            *figures,
            Figure("host space at the end", volume.host_mib(), "MiB", at_most=FEW_MIB),
        ]


def write_speed(volume: Volume, mib: int) -> float:
    speeds = []
    for _ in range(5):
        write = f"dd if=/dev/zero of=$MNT/sequential bs=1M count={mib} conv=fsync status=none"
        speeds.append(mib / volume.seconds(write))
        volume.run("rm $MNT/sequential && stratafs sync $MNT")
    return median(speeds)


def aged(settings: Settings) -> list[Figure]:
    image_mib = max(32, settings.scaled(2048))
    with mounted(stratafs(image_mib * MIB), settings) as volume:
        # Otherwise only the new image would pay for the host's filling of holes.
        volume.unmount()
        volume.run(f"fallocate -l {image_mib}M $IMG")
        volume.mount()
        new = write_speed(volume, image_mib // 20)
        used = float(volume.run(f"{script('ageing.py')} $MNT"))
        volume.forget_cached_data()
        old = write_speed(volume, image_mib // 20)
        volume.finish()
    return [
        Figure(f"in use of {image_mib:,} MiB after ageing", used, "%"),
        Figure("sequential write, new", new, "MiB/s"),
        Figure("sequential write, aged", old, "MiB/s"),
        Figure("speed, aged over new", old / new, "×", at_least=0.5),
    ]


def stream(settings: Settings) -> list[Figure]:
    mib = settings.scaled(1536)
    figures = []
    with scratch(stratafs(flags=CACHE), settings) as volume:
        volume.run(volume.subject.mkfs)
        for step, command in (
            ("writing", f"dd if=/dev/zero of=$MNT/file bs=1M count={mib} conv=fsync status=none"),
            ("reading", "dd if=$MNT/file of=/dev/null bs=1M status=none"),
        ):
            volume.mount()
            figures.append(Figure(f"{step} {mib:,} MiB", mib / volume.seconds(command), "MiB/s"))
            figures.append(daemon_memory(step, volume.finish()))
    return figures


CASES = {case.__name__: case for case in (directory, tree, sparse, aged, stream, pack)}
