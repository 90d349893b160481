"""Usage: many_files.py create|lookup|remove MOUNTPOINT FILES FILES_PER_DIRECTORY

Does that to every file and prints the seconds it took, with the commit of any change.
Lookups come in a seeded random order, so that neighbours do not warm the cache for each other.
"""

import os
import random
import subprocess
import sys
import time


def main(action: str, mountpoint: str, count: int, per_directory: int) -> None:
    os.chdir(mountpoint)
    leaves = [f"top-{n // 100}/dir-{n}" for n in range(-(-count // per_directory))]
    paths = [f"{leaves[n // per_directory]}/file-{n:07}" for n in range(count)]
    if action == "lookup":
        random.Random(1).shuffle(paths)
    start = time.perf_counter()
    if action == "create":
        for leaf in leaves:
            os.makedirs(leaf)
        for path in paths:
            os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o644))
    elif action == "lookup":
        for path in paths:
            os.stat(path)
    else:
        for path in paths:
            os.unlink(path)
        for leaf in leaves:
            os.rmdir(leaf)
    if action != "lookup":
        subprocess.run(["stratafs", "sync", mountpoint], check=True, stdout=subprocess.DEVNULL)
    print(time.perf_counter() - start)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))
