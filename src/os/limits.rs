//! What a scheduler lets this process use, and how a mount shares that out.
//!
//! An allocation that fails ends the process, so a mount must stay clear of its limits by planning.

use std::path::{Path, PathBuf};
use std::sync::mpsc::Receiver;
use std::sync::{LazyLock, PoisonError, RwLock};
use std::thread;
use std::time::Duration;

use nix::sys::resource::{RLIM_INFINITY, Resource, UsageWho, getrlimit, getrusage};
use nix::sys::time::TimeValLike;

use crate::os::{pool, sys};
use crate::text::human_size;
use crate::{Error, Result};

const MIB: u64 = 1 << 20;
/// The default size of the cache, where nothing limits it.
const FULL_CACHE: u64 = 256 * MIB;
/// The least memory that a stack works in.
pub(crate) const MIN_CACHE_SIZE: u64 = 2 * MIB;
/// The address space of a thread that listens for requests: fuser's buffer, a stack and one reply.
const EACH_LISTENER: u64 = 20 * MIB;
/// What a thread of a pool can take on average. It has a stack of half a MiB. A helper holds a
/// write of 1 MiB twice over, and at least as many threads are counted that fetch up to 1 MiB.
const EACH_POOLED: u64 = 2 * MIB;
/// The address space of the other threads' stacks, a chunk of buffers, and the blocks in flight.
const OVERHEAD: u64 = 128 * MIB;
const MIN_LISTENERS: usize = 2;
const MAX_LISTENERS: usize = 8;
/// The threads that the pools may always have together.
const MIN_POOLED: usize = 6;
/// Three pools share an allowance: two that read ahead, and the reaper. If one takes it all, the others
/// still get a thread each.
const BEYOND_ALLOWANCE: usize = 2;
/// The threads that a mount has besides its listeners: those, its own, and a few for its visitors.
const OTHER_THREADS: usize = MIN_POOLED + 10;

/// The threads that serve a mount's requests.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RequestThreads {
    /// Those that read requests. They are all started at once.
    pub listeners: usize,
    /// The most that are started later, for requests that wait.
    pub helpers: usize,
    /// Whether two listeners can work at once and still leave a core to the caller.
    pub has_spare_cores: bool,
}

/// `u64::MAX` means no limit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct JobLimits {
    /// The bytes that the whole job may use, as its cgroup says.
    memory: u64,
    /// The bytes that this process may still map.
    address_space: u64,
    /// The processes and threads that the job or its user may have.
    tasks: u64,
}

impl JobLimits {
    pub fn now() -> JobLimits {
        static CGROUP: LazyLock<[u64; 2]> = LazyLock::new(|| {
            let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
            [MEMORY, TASKS].map(|kind| cgroup_limit(Path::new("/sys/fs/cgroup"), &groups, &kind))
        });
        let [memory, tasks] = *CGROUP;
        let tasks = tasks.min(limit(Resource::RLIMIT_NPROC).unwrap_or(u64::MAX));
        JobLimits { memory, address_space: address_space_left(), tasks }
    }

    pub fn has_address_limit(&self) -> bool {
        self.address_space != u64::MAX
    }

    /// The job's memory is mostly for its own programs, and the address space is all ours.
    pub fn default_cache_size(&self) -> u64 {
        let spare = self.address_space.saturating_sub(self.needs(0, self.listeners_that_fit()));
        let size = FULL_CACHE.min(self.memory / 8).min(spare / 2);
        (size - size % MIB).max(MIN_CACHE_SIZE)
    }

    /// How many inodes in use a mount may count. Under a cgroup, the kernel lets go of them in time.
    pub fn most_counted_inodes(&self) -> usize {
        // A table that doubles has up to 64 bytes for each, and may take an eighth.
        usize::try_from(self.address_space / 8 / 64).unwrap_or(usize::MAX)
    }

    fn listeners_that_fit(&self) -> usize {
        let fit = (self.memory / (32 * MIB)).min(self.address_space / (128 * MIB));
        fit.clamp(MIN_LISTENERS as u64, MAX_LISTENERS as u64) as usize
    }

    fn needs(&self, cache_size: u64, listeners: usize) -> u64 {
        cache_size
            .saturating_add(cache_size / 4)
            .saturating_add(OVERHEAD + listeners as u64 * EACH_LISTENER)
    }

    /// How many threads all pools may have together. Most of the job's memory and processes are for
    /// its own programs.
    fn pooled_threads(&self, cache_size: u64, listeners: usize) -> usize {
        let spare = self.address_space.saturating_sub(self.needs(cache_size, listeners));
        let fit = (spare.min(self.memory / 8) / EACH_POOLED).min(self.tasks / 4);
        usize::try_from(fit).unwrap_or(usize::MAX).max(MIN_POOLED)
    }

    /// The pools' allowance in a process that has no mount.
    pub(super) fn default_shared_threads(&self) -> usize {
        self.pooled_threads(self.default_cache_size(), 0) - BEYOND_ALLOWANCE
    }

    /// Which threads should serve the requests of a mount, `most` in all, unless it cannot work at
    /// all. It also limits the pools.
    pub fn request_threads(&self, cache_size: u64, most: usize) -> Result<RequestThreads> {
        self.check_memory(cache_size)?;
        if self.has_address_limit() {
            sys::limit_heaps(1);
        }
        // Threads mostly wait for the device, so a core has work for several.
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let fits = |&listeners: &usize| self.needs(cache_size, listeners) <= self.address_space;
        let useful = self.listeners_that_fit().min(4 * cores);
        let wanted = (MIN_LISTENERS..=useful).rfind(fits).unwrap_or(MIN_LISTENERS);
        let started = try_threads(wanted + OTHER_THREADS);
        let (listeners, pooled) = match started.saturating_sub(OTHER_THREADS) {
            listeners if listeners == wanted => (wanted, self.pooled_threads(cache_size, wanted)),
            // The job's own programs need what is left.
            MIN_LISTENERS.. => (MIN_LISTENERS, MIN_POOLED),
            _ => {
                return Err(Error::Unusable(format!(
                    "a mount needs {} threads, and only {started} could be started; raise `ulimit -u` \
                     or the job's limit on processes",
                    MIN_LISTENERS + OTHER_THREADS
                )));
            }
        };
        let helpers = (pooled / 2).min(most.saturating_sub(listeners));
        pool::limit_threads(pooled - helpers - BEYOND_ALLOWANCE);
        Ok(RequestThreads { listeners, helpers, has_spare_cores: cores > 2 })
    }

    fn check_memory(&self, cache_size: u64) -> Result<()> {
        let way_out =
            if cache_size > self.default_cache_size() { "lower --cache-size, or " } else { "" };
        let (needs, cache) = (self.needs(cache_size, MIN_LISTENERS), human_size(cache_size));
        if needs > self.address_space {
            let (needs, left) = (human_size(needs), human_size(self.address_space));
            return Err(Error::Unusable(format!(
                "a mount with a cache of {cache} needs {needs} of address space, and {left} is left; \
                 {way_out}raise `ulimit -v` and `ulimit -d`"
            )));
        } else if cache_size.saturating_add(cache_size / 4).saturating_add(16 * MIB) > self.memory {
            return Err(Error::Unusable(format!(
                "a mount with a cache of {cache} does not fit in the job's {} of memory; \
                 {way_out}ask for more",
                human_size(self.memory)
            )));
        }
        Ok(())
    }
}

/// The longest that a file may be written.
pub(crate) fn file_size() -> Option<u64> {
    limit(Resource::RLIMIT_FSIZE)
}

/// How long this process can surely go on before it must end, so as not to be killed for its use
/// of the processor. That leaves a tenth of the limit, from half a second to ten, for the last commit.
fn time_left() -> Option<Duration> {
    let (_, hard) = getrlimit(Resource::RLIMIT_CPU).ok().filter(|both| both.1 != RLIM_INFINITY)?;
    let usage = getrusage(UsageWho::RUSAGE_SELF).ok()?;
    let used = (usage.user_time() + usage.system_time()).num_microseconds();
    let limit = Duration::from_secs(hard);
    let margin = (limit / 10).clamp(Duration::from_millis(500), Duration::from_secs(10));
    let left = limit.saturating_sub(margin + Duration::from_micros(used as u64));
    // The time runs out fastest with a thread on each core.
    let cores = rustix::thread::sched_getaffinity(None).map_or(0, |cores| cores.count());
    Some(left / cores.max((MAX_LISTENERS + OTHER_THREADS) as u32))
}

/// Waits for news, unless the process first runs out of processor time. A sender must live on.
pub(crate) fn receive_in_time<T>(news: &Receiver<T>) -> Option<T> {
    while let Some(left) = time_left() {
        if left.is_zero() {
            return None;
        } else if let Ok(news) = news.recv_timeout(left.max(Duration::from_millis(20))) {
            return Some(news);
        }
    }
    news.recv().ok()
}

fn limit(resource: Resource) -> Option<u64> {
    getrlimit(resource).ok().map(|(soft, _)| soft).filter(|&soft| soft != RLIM_INFINITY)
}

fn address_space_left() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let used = |key: &str| {
        let line = status.lines().find_map(|line| line.strip_prefix(key)?.strip_suffix("kB"));
        line.and_then(|kib| kib.trim().parse::<u64>().ok()).map_or(32 * MIB, |kib| kib << 10)
    };
    let left = |resource, key| Some(limit(resource)?.saturating_sub(used(key)));
    let both = [left(Resource::RLIMIT_AS, "VmSize:"), left(Resource::RLIMIT_DATA, "VmData:")];
    both.into_iter().flatten().min().unwrap_or(u64::MAX)
}

/// Where the two versions of cgroups state a limit.
struct CgroupFiles {
    controller: &'static str,
    version_1: &'static [&'static str],
    version_2: &'static [&'static str],
}

const MEMORY: CgroupFiles = CgroupFiles {
    controller: "memory",
    version_1: &["memory.limit_in_bytes"],
    version_2: &["memory.max", "memory.high"],
};
const TASKS: CgroupFiles =
    CgroupFiles { controller: "pids", version_1: &["pids.max"], version_2: &["pids.max"] };

/// The lowest limit on the `groups` of a process and on those above them, in either version.
fn cgroup_limit(root: &Path, groups: &str, kind: &CgroupFiles) -> u64 {
    let mut files: Vec<PathBuf> = Vec::new();
    for line in groups.lines() {
        let (top, names, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => (root.to_owned(), kind.version_2, group),
            [_, controllers, group] if controllers.split(',').any(|it| it == kind.controller) => {
                (root.join(kind.controller), kind.version_1, group)
            }
            _ => continue,
        };
        // In a container, only the top may be there, and it is then the container's own group.
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            files.extend(names.iter().map(|name| top.join(group).join(name)));
        }
    }
    let read = |file| std::fs::read_to_string(file).ok()?.trim().parse().ok();
    files.iter().filter_map(read).min().unwrap_or(u64::MAX)
}

/// How many threads, up to `wanted`, can run at once. Several kinds of limit decide that.
fn try_threads(wanted: usize) -> usize {
    let gate = RwLock::new(());
    let closed = gate.write().unwrap_or_else(PoisonError::into_inner);
    thread::scope(|scope| {
        let wait = || drop(gate.read());
        let start = |_| thread::Builder::new().stack_size(64 << 10).spawn_scoped(scope, wait).ok();
        let started: Vec<_> = (0..wanted).map_while(start).collect();
        drop(closed);
        started.into_iter().filter_map(|thread| thread.join().ok()).count()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const NONE: JobLimits =
        JobLimits { memory: u64::MAX, address_space: u64::MAX, tasks: u64::MAX };

    #[test]
    fn the_lowest_limit_above_a_cgroup_counts() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("slurm/memory.max", "3000\n"),
            ("slurm/job/memory.high", "2000\n"),
            ("slurm/job/step/memory.max", "max\n"),
            ("slurm/job/pids.max", "70\n"),
            ("memory/memory.limit_in_bytes", "9000\n"),
            ("memory/a:b/memory.limit_in_bytes", "5000\n"),
        ] {
            let path = root.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        let memory = |groups| cgroup_limit(root.path(), groups, &MEMORY);
        assert_eq!(memory("0::/slurm/job/step\n"), 2000);
        assert_eq!(memory("5:cpu:/slurm\n4:hugetlb,memory:/a:b\n0::/\n"), 5000);
        assert_eq!(memory("4:memory:/outside/the/container\n"), 9000);
        assert_eq!(memory("0::/\nnonsense"), u64::MAX);
        assert_eq!(cgroup_limit(root.path(), "0::/slurm/job/step\n", &TASKS), 70);
    }

    #[test]
    fn the_pools_keep_within_each_limit() {
        let pooled = |limits: JobLimits| {
            limits.pooled_threads(limits.default_cache_size(), limits.listeners_that_fit())
        };
        assert_eq!(pooled(JobLimits { tasks: 200, ..NONE }), 50);
        assert_eq!(pooled(JobLimits { tasks: 20, ..NONE }), MIN_POOLED);
        assert_eq!(JobLimits { tasks: 40, ..NONE }.default_shared_threads(), 8);
        assert_eq!(pooled(JobLimits { memory: 1024 * MIB, ..NONE }), 64);
        // Of 512 MiB, 4 listeners and the overhead take 208, and a cache of 152 takes 190.
        assert_eq!(pooled(JobLimits { address_space: 512 * MIB, ..NONE }), 57);
    }

    #[test]
    fn the_default_cache_fits_wherever_any_does() {
        assert_eq!(NONE.default_cache_size(), FULL_CACHE);
        assert_eq!(JobLimits { memory: 512 * MIB, ..NONE }.default_cache_size(), 64 * MIB);
        for size in (0..2048).map(|mib| mib * MIB) {
            for limits in
                [JobLimits { memory: size, ..NONE }, JobLimits { address_space: size, ..NONE }]
            {
                let fits = |cache| limits.check_memory(cache).is_ok();
                assert_eq!(fits(limits.default_cache_size()), fits(MIN_CACHE_SIZE), "{limits:?}");
                assert!(fits(MIN_CACHE_SIZE) || size < 176 * MIB);
                assert!(!fits(size));
            }
        }
    }
}
