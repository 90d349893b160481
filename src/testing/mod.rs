//! What the tests of several layers share, and the tests of the whole stack.

pub(crate) mod compact;
#[cfg(test)]
pub(crate) mod conformance;
#[cfg(test)]
mod crash_tests;
#[cfg(test)]
pub(crate) mod encrypted;
#[cfg(test)]
pub(crate) mod fork;
pub mod fuzz;
#[cfg(test)]
pub(crate) mod instruments;
#[cfg(test)]
mod tampering;

/// A random generator that prints its seed. `STRATAFS_SEED` repeats a run.
#[cfg(test)]
pub(crate) fn rng() -> fastrand::Rng {
    let given = std::env::var("STRATAFS_SEED").ok().map(|seed| seed.parse().unwrap());
    let seed = given.unwrap_or_else(|| fastrand::u64(..));
    println!("STRATAFS_SEED={seed}");
    fastrand::Rng::with_seed(seed)
}

/// `usual`, or `long` when `STRATAFS_LONG` is set.
#[cfg(test)]
pub(crate) fn rounds(usual: usize, long: usize) -> usize {
    if std::env::var_os("STRATAFS_LONG").is_some() { long } else { usual }
}
