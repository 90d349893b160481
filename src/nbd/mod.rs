//! The disk that is an export of an NBD server.

mod uri;

pub(crate) use uri::is_uri;
