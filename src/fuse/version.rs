//! The faults of some versions of Linux that a mount works around.

use fuser::Version;

/// A version of Linux: its major, minor and patch numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Linux([u32; 3]);

impl Linux {
    pub fn running() -> Linux {
        Linux::parse(&rustix::system::uname().release().to_string_lossy())
    }

    /// What cannot be read counts as 0, and so as a version that has the faults.
    fn parse(release: &str) -> Linux {
        let mut numbers = release.split(|letter: char| !letter.is_ascii_digit());
        Linux([(); 3].map(|()| numbers.next().and_then(|it| it.parse().ok()).unwrap_or(0)))
    }

    /// Whether `munmap` returns while its writes are only queued.
    pub fn munmap_leaves_writes_queued(self) -> bool {
        self < Linux([6, 16, 0])
    }

    /// Whether FUSE obeys `AT_STATX_DONT_SYNC`, instead of asking the daemon.
    pub fn tells_cached_attributes(self) -> bool {
        self >= Linux([4, 18, 0])
    }

    /// Whether a file that was opened without OPEN can be evicted while it is being read ahead
    /// (CVE-2025-68821). A daemon that runs short of memory then evicts it itself, and waits for
    /// ever for the page that it was about to fill.
    ///
    /// The fault came with protocol 7.40. Vendors carry newer FUSE into older versions, so the
    /// protocol tells of the fault, and the version only of the fix.
    pub fn evicts_during_read_ahead(self, protocol: Version) -> bool {
        let is_fixed = matches!(self.0, [6, 12, patch] if patch >= 64) || self >= Linux([6, 18, 3]);
        protocol >= Version(7, 40) && !is_fixed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_kernels_between_the_fault_and_its_fix_evict_during_read_ahead() {
        for (release, minor, evicts) in [
            ("4.18.0-553.el8_10.x86_64", 33, false),
            ("5.14.0-570.el9.x86_64", 40, true),
            ("6.8.0-51-generic", 39, false),
            ("6.9.0", 40, true),
            ("6.12.63+deb13-amd64", 41, true),
            ("6.12.64", 41, false),
            ("6.17.13", 44, true),
            ("6.18.2", 45, true),
            ("6.18.3", 45, false),
            ("7.0.0-rc1", 45, false),
            ("", 45, true),
        ] {
            let found = Linux::parse(release).evicts_during_read_ahead(Version(7, minor));
            assert_eq!(found, evicts, "{release}");
        }
    }
}
