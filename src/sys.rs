//! The system calls that have no safe wrapper. All of the crate's `unsafe` is here.

use nix::sys::signal::{SigHandler, Signal, signal};

/// Chooses whether a write to a closed pipe ends the process quietly, or fails with `EPIPE`.
pub(crate) fn end_on_closed_pipe(end: bool) {
    let action = if end { SigHandler::SigDfl } else { SigHandler::SigIgn };
    // SAFETY: neither action runs a handler. The call fails only for an invalid signal.
    let _ = unsafe { signal(Signal::SIGPIPE, action) };
}
