//! Layers that exist for tests, so that no real layer needs a hook.

mod faults;

pub(crate) use faults::{Call, Faults, When};
