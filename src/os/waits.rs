//! Lets a thread hear that the code which it has called is about to wait for the device.
//!
//! A mount then has another thread listen for requests. The layers in between need not know of that.

use std::cell::OnceCell;

thread_local!(static HOOK: OnceCell<Box<dyn Fn()>> = const { OnceCell::new() });

/// Has `about_to_wait` call what `hook` makes, on this thread. Only the first call counts.
pub(crate) fn set_hook(hook: impl FnOnce() -> Box<dyn Fn()>) {
    HOOK.with(|cell| _ = cell.get_or_init(hook));
}

/// Comes before a wait that is likely to be longer than the wake-up of a thread.
pub(crate) fn about_to_wait() {
    let _ = HOOK.try_with(|cell| cell.get().map(|hook| hook()));
}
