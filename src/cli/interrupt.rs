//! Lets a long command tidy up when a signal asks it to stop.

use std::process::ExitCode;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use super::daemon::Signals;
use crate::Result;

static STOPPED_BY: OnceLock<Signal> = OnceLock::new();

/// After the first signal, [`is_asked`] says yes. A second ends the program at once.
pub(super) fn catch() -> Result<()> {
    let signals = Signals::catch()?;
    crate::os::spawn("signals", move || {
        let _ = STOPPED_BY.set(signals.next());
        // `timeout` sends one signal twice: to the program, and to its group.
        let since = Instant::now();
        loop {
            let signal = signals.next();
            if since.elapsed() > Duration::from_secs(1) {
                std::process::exit(status_of(signal).into());
            }
        }
    })
}

pub(super) fn is_asked() -> bool {
    STOPPED_BY.get().is_some()
}

/// The status of a program that has failed.
pub(super) fn failure() -> ExitCode {
    STOPPED_BY.get().map_or(ExitCode::FAILURE, |&signal| status_of(signal).into())
}

/// What a shell reports of a program that this signal has ended.
fn status_of(signal: Signal) -> u8 {
    128 + signal as u8
}
