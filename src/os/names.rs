//! The names of users, groups and hosts.
//!
//! glibc loads a module for each source in `/etc/nsswitch.conf`, such as `sss` or `ldap`. The
//! modules belong to the machine's own glibc, and can crash a program that has another linked in.
//! So a static program asks the machine's `getent`, and then only the sources that are built in.

use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::num::NonZero;
use std::process::{Command, Stdio};
use std::sync::{LazyLock, Once};

use lru::LruCache;
use nix::unistd::{Group, User};
use parking_lot::Mutex;

use super::sys;

const HAS_STATIC_GLIBC: bool = cfg!(all(target_env = "gnu", target_feature = "crt-static"));

pub(crate) fn user_id(name: &str) -> Option<u32> {
    id_in("passwd", name, || Some(User::from_name(name).ok()??.uid.as_raw()))
}

pub(crate) fn group_id(name: &str) -> Option<u32> {
    id_in("group", name, || Some(Group::from_name(name).ok()??.gid.as_raw()))
}

fn id_in(database: &'static str, name: &str, ask_libc: impl Fn() -> Option<u32>) -> Option<u32> {
    type Answers = LruCache<(&'static str, String), Option<u32>>;
    /// An archive repeats a few names in every entry, and each question costs a process.
    static ANSWERS: LazyLock<Mutex<Answers>> =
        LazyLock::new(|| Mutex::new(LruCache::new(const { NonZero::new(1024).unwrap() })));

    if !HAS_STATIC_GLIBC {
        return ask_libc();
    }
    use_built_in_sources();
    // getent would take such a name for an ID.
    if name.trim_start().trim_start_matches(['+', '-']).bytes().all(|it| it.is_ascii_digit()) {
        return ask_libc();
    }
    let ask_getent = || getent(database, name).ok()?.split(':').nth(2)?.parse().ok();
    *ANSWERS.lock().get_or_insert((database, name.into()), || ask_getent().or_else(ask_libc))
}

/// The addresses of a host, in the order in which to try them.
pub(crate) fn addresses(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    let ask_libc = || (host, port).to_socket_addrs().map(Vec::from_iter);
    if !HAS_STATIC_GLIBC {
        return ask_libc();
    }
    use_built_in_sources();
    // An address needs no source, and only libc keeps the interface of one like `fe80::1%eth0`.
    if host.contains(':') || host.parse::<IpAddr>().is_ok() {
        return ask_libc();
    }
    match getent("ahosts", host) {
        Ok(answer) => {
            let found = answer.lines().filter_map(|line| line.split(' ').next()?.parse().ok());
            let mut found: Vec<_> = found.map(|address| SocketAddr::new(address, port)).collect();
            // Each stands there once for every kind of socket.
            found.dedup();
            if found.is_empty() { ask_libc() } else { Ok(found) }
        }
        Err(failure) => ask_libc().map_err(|cause| {
            io::Error::other(format!(
                "{cause}; only /etc/hosts and DNS were asked, as getent cannot be run: {failure}"
            ))
        }),
    }
}

fn use_built_in_sources() {
    static DONE: Once = Once::new();
    DONE.call_once(|| {
        sys::set_name_sources(c"passwd", c"files");
        sys::set_name_sources(c"group", c"files");
        sys::set_name_sources(c"hosts", c"files dns");
    });
}

/// What the machine's `getent` prints, which is nothing for a name that it does not know.
fn getent(database: &str, name: &str) -> io::Result<String> {
    // It would be taken for an option.
    if name.starts_with('-') {
        return Ok(String::new());
    }
    let mut command = Command::new("getent");
    command.args([database, name]).stdin(Stdio::null()).stderr(Stdio::null());
    let mut child = command.stdout(Stdio::piped()).spawn()?;
    let mut answer = Vec::new();
    let read = child.stdout.take().map(|mut output| output.read_to_end(&mut answer));
    // There is no status to get if SIGCHLD is ignored, and the output says enough.
    let _ = child.wait();
    read.transpose().map(|_| String::from_utf8_lossy(&answer).into_owned())
}
