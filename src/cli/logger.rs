//! Where log lines go: to standard error, or to the system log once a daemon has left its caller.

use std::io::Write;
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, Ordering};

use log::{Level, LevelFilter, Log, Metadata, Record};

static USE_SYSLOG: AtomicBool = AtomicBool::new(false);

struct Logger(env_logger::Logger);

/// Installs the logger. `RUST_LOG` overrides the level that `verbosity` gives.
pub(super) fn install(verbosity: u8) {
    // fuser warns of each request that we leave to the kernel, which is no news to a user.
    let (ours, fuser) = match verbosity {
        0 => (LevelFilter::Warn, LevelFilter::Error),
        1 => (LevelFilter::Info, LevelFilter::Error),
        2 => (LevelFilter::Debug, LevelFilter::Error),
        _ => (LevelFilter::Trace, LevelFilter::Trace),
    };
    let mut builder = env_logger::Builder::new();
    match std::env::var("RUST_LOG") {
        Ok(filters) if !filters.is_empty() => builder.filter_level(ours).parse_filters(&filters),
        _ => builder.filter_level(ours).filter_module("fuser", fuser),
    };
    builder.format(|out, record| writeln!(out, "{}: {}", word(record.level()), record.args()));
    let logger = builder.build();
    log::set_max_level(logger.filter());
    // A program that embeds this one may have chosen its logger already.
    let _ = log::set_boxed_logger(Box::new(Logger(logger)));
}

/// Sends all later lines to the system log.
pub(super) fn switch_to_syslog() {
    USE_SYSLOG.store(true, Ordering::Relaxed);
}

fn word(level: Level) -> &'static str {
    match level {
        Level::Error => "error",
        Level::Warn => "warning",
        Level::Info => "info",
        Level::Debug => "debug",
        Level::Trace => "trace",
    }
}

fn syslog(record: &Record<'_>) -> std::io::Result<usize> {
    let severity = match record.level() {
        Level::Error => libc::LOG_ERR,
        Level::Warn => libc::LOG_WARNING,
        Level::Info => libc::LOG_INFO,
        Level::Debug | Level::Trace => libc::LOG_DEBUG,
    };
    let priority = libc::LOG_DAEMON | severity;
    let line = format!("<{priority}>stratafs[{}]: {}", std::process::id(), record.args());
    let socket = UnixDatagram::unbound()?;
    // The system log may itself be waiting for this filesystem.
    socket.set_nonblocking(true)?;
    socket.send_to(line.as_bytes(), "/dev/log")
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.0.enabled(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        if !USE_SYSLOG.load(Ordering::Relaxed) {
            self.0.log(record);
        } else if self.0.matches(record) {
            let _ = syslog(record);
        }
    }

    fn flush(&self) {}
}
