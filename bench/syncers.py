"""Usage: syncers.py create MOUNTPOINT THREADS FILES | syncers.py bystander MOUNTPOINT THREADS

`create` has each thread create, write and fsync FILES files in the one directory.
`bystander` has each thread fsync one new file, and meanwhile looks up a name that the kernel has
never seen. It prints the seconds of that lookup, and those of the quickest fsync.
"""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

HEAD_START = 0.05


def new_file(path: Path) -> int:
    file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL)
    os.write(file, b"x" * 4096)
    return file


def create(mountpoint: Path, threads: int, files: int) -> None:
    start = Barrier(threads)

    def write(writer: int) -> None:
        start.wait()
        for n in range(files):
            file = new_file(mountpoint / f"file-{writer}-{n}")
            os.fsync(file)
            os.close(file)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(write, range(threads)))


def bystander(mountpoint: Path, threads: int) -> None:
    files = [new_file(mountpoint / f"file-{threads}-{n}") for n in range(threads)]
    start = Barrier(threads + 1)

    def sync(file: int) -> float:
        start.wait()
        began = time.perf_counter()
        os.fsync(file)
        return time.perf_counter() - began

    with ThreadPoolExecutor(threads) as pool:
        syncs = pool.map(sync, files)
        start.wait()
        time.sleep(HEAD_START)
        began = time.perf_counter()
        (mountpoint / f"missing-{threads}").exists()
        print(time.perf_counter() - began, min(syncs))


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["create", mountpoint, threads, files]:
            create(Path(mountpoint), int(threads), int(files))
        case ["bystander", mountpoint, threads]:
            bystander(Path(mountpoint), int(threads))
        case _:
            sys.exit(__doc__)
