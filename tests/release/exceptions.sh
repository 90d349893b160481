# shellcheck shell=bash
# Edits a copy of the shell tests of release 0.1, in the current directory, where they do not hold
# today. All the rest of each test still runs. CHANGELOG.md tells users of each change in behaviour.
set -euo pipefail

# These two build the release's source, and so do not test today's programs.
sed -i 's/^test_cargo_installs/skipped_&/' install.sh
# pjdfstest and fsx are the same in today's tests.
sed -Ei 's/^test_(pjdfstest|fsx)/skipped_&/' suites.sh

# `stratafs install` now writes /etc/magic too, which must not outlast the test.
sed -i 's|scratch_copy /usr$|& /etc|' install.sh

# A hole that the kernel has read counts as data until the unmount, as a mapping may have filled it.
# shellcheck disable=SC2016 # the test expands it
sed -i '/snapshot create mnt thawed/i stratafs unmount mnt && stratafs mount "${IMAGES[@]}" mnt' format.sh

# Each of the rest is a refusal that has become a success.

# A source's `.snapshots` is packed under another name.
sed -i '/^reserved|/d' pack.sh
# An attribute or an ACL that Linux would not take is left out, with a warning.
sed -Ei '/^f: (an extended attribute|its ACL)/d' pack.sh
# An archive that ends between two members is packed, with a warning.
sed -Ei '/after (first|last): the archive is cut off/d' pack.sh
# A mount can be rolled back.
sed -i '/a mounted volume cannot be rolled back/d' snapshots.sh
# A mount can be remounted.
sed -i "/refused 'remount: .*mount -o remount,rw mnt/d" system.sh
