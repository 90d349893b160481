"""The everyday workloads, as shell commands over $MNT, and their inputs in $DATA."""

import io
import random
import tarfile
from dataclasses import dataclass
from pathlib import Path

from settings import Settings


@dataclass(frozen=True)
class Workload:
    timed: str
    setup: str = ""
    writes: bool = True
    on_disk: bool = False


UNTAR = "tar -xf $DATA/tree.tar --no-same-owner -C $MNT"
BIG = "dd if=$DATA/big of=$MNT/big bs=1M status=none"
FIO = (
    "fio --name=job --output=/dev/null --randseed=1 --fallocate=none --invalidate=0"
    " --filename=$MNT/big --bs=4k --size=${BIG_MIB}M --io_size=$((BLOCKS * 4))k"
)
WORKLOADS = {
    "untar": Workload(UNTAR),
    "walk": Workload("find $MNT/tree -printf '%s %m\\n' >/dev/null", UNTAR, writes=False),
    "read-tree": Workload("tar -cf /dev/zero -C $MNT tree", UNTAR, writes=False),
    "remove": Workload("rm -r $MNT/tree", UNTAR),
    "big-dir": Workload("mkdir $MNT/d && cd $MNT/d && seq -f 'file-%g' $NAMES | xargs touch"),
    "write": Workload(BIG),
    "write-4k": Workload("dd if=$DATA/big of=$MNT/big bs=4k count=$BLOCKS status=none"),
    "read": Workload("dd if=$MNT/big of=/dev/null bs=1M status=none", BIG, writes=False),
    "rand-read": Workload(FIO + " --rw=randread --numjobs=2", BIG, writes=False),
    "rand-write": Workload(FIO + " --rw=randwrite --end_fsync=1", BIG),
    "write-disk": Workload(BIG + " conv=fsync", on_disk=True),
    "fdatasync": Workload(
        "dd if=$DATA/big of=$MNT/log bs=4k count=$SYNCS oflag=dsync status=none", on_disk=True
    ),
    "sqlite": Workload("sqlite3 $MNT/db <$DATA/inserts.sql", on_disk=True),
}


def make_inputs(data: Path, settings: Settings) -> dict[str, str]:
    """Writes a source-like tree (median file 3 KiB), noise and one-row transactions.

    Returns the variables that the commands use.
    """
    rng = random.Random(1)
    noise = rng.randbytes(1 << 22)
    with tarfile.open(data / "tree.tar", "w", format=tarfile.GNU_FORMAT) as tar:
        for n in range(settings.scaled(5_000)):
            entry = tarfile.TarInfo(f"tree/package-{n // 400}/module-{n // 20}/source-{n}.py")
            entry.size, entry.mtime = min(int(rng.lognormvariate(8, 1.4)), 1 << 21), 1_700_000_000
            start = rng.randrange(1 << 21)
            tar.addfile(entry, io.BytesIO(noise[start : start + entry.size]))
    with open(data / "big", "wb") as big:
        for _ in range(settings.scaled(512)):
            big.write(rng.randbytes(1 << 20))
    rows = (f"insert into t values({n}, randomblob(200));\n" for n in range(settings.scaled(500)))
    (data / "inserts.sql").write_text("create table t(k integer primary key, v);\n" + "".join(rows))
    counts = {"BIG_MIB": 512, "BLOCKS": 32_768, "NAMES": 10_000, "SYNCS": 3_000}
    return {"DATA": str(data)} | {name: str(settings.scaled(n)) for name, n in counts.items()}
