"""The case `snapshots`: whether ordinary writes keep their pace among many snapshots."""

from statistics import median

from results import Figure
from scale import write_speed
from settings import Settings
from subjects import stratafs
from volume import Volume, mounted, script


def file_speed(volume: Volume, count: int) -> float:
    """Empty files made in a second."""
    speeds = []
    for _ in range(5):
        seconds = volume.run(f"{script('many_files.py')} create $MNT {count} 100")
        speeds.append(count / float(seconds))
        volume.run("rm -r $MNT/top-* && stratafs sync $MNT")
    return median(speeds)


def snapshots(settings: Settings) -> list[Figure]:
    count, mib, files = settings.scaled(1000), settings.scaled(256), settings.scaled(10_000)
    with mounted(stratafs(), settings) as volume:

        def speeds() -> tuple[float, float]:
            volume.forget_cached_data()
            return write_speed(volume, mib), file_speed(volume, files)

        without = speeds()
        create = "echo $n >$MNT/file$n && stratafs snapshot create $MNT $n || exit"
        creating = volume.seconds(f"for n in $(seq {count}); do {create}; done")
        figures = [
            Figure(f"a file and a snapshot, each of {count:,}", creating / count * 1e3, "ms"),
            Figure(f"list {count:,}", volume.seconds("stratafs snapshot list $MNT"), "s"),
        ]
        among = speeds()
        volume.finish()
    kinds = ("sequential write", "MiB/s"), ("new files", "files/s")
    for (kind, unit), none, many in zip(kinds, without, among, strict=True):
        figures += [
            Figure(f"{kind}, no snapshots", none, unit),
            Figure(f"{kind}, {count:,} snapshots", many, unit),
            Figure(f"{kind}, speed with them over without", many / none, "×", at_least=0.9),
        ]
    return figures


CASES = {"snapshots": snapshots}
