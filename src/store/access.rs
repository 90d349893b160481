//! What an image is opened for. Its public name is [`passthrough::Access`](crate::passthrough::Access).

/// What an image is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// Reading, which any number of programs may do at once.
    Read,
    /// Reading and writing, which excludes everybody else.
    Write,
}

impl Access {
    /// What to add to the refusal of an image that is in use.
    pub(crate) fn way_past_a_writer(self) -> &'static str {
        let way = "; meanwhile `mount`, `run`, `ls`, `cat` and `extract` can read a --snapshot";
        if self == Access::Read { way } else { "" }
    }
}
