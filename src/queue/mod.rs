//! Decides in which order waiting requests reach the device.

/// Which of the waiting requests goes next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Order {
    /// The nearest in the direction of travel, merged with its neighbours
    #[default]
    Elevator,
    /// The oldest
    Fifo,
}
