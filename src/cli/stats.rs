//! `stratafs stats`: a mount's counters, layer by layer from the top.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::{print, print_json};
use crate::Result;
use crate::error::path_refusal;
use crate::fuse::control::Client;
use crate::store::Stats;
use crate::text::human_size;

const WATCH_INTERVAL: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";

#[derive(clap::Args)]
pub(super) struct StatsArgs {
    /// Print one JSON object of whole numbers
    #[arg(long, conflicts_with = "watch")]
    json: bool,
    /// Print again each second, with rates, until the filesystem is unmounted
    #[arg(long)]
    watch: bool,
    /// Where the filesystem is mounted
    mountpoint: PathBuf,
}

pub(super) fn execute(arguments: &StatsArgs) -> Result<()> {
    let mut client = Client::connect(&arguments.mountpoint)?;
    let stats = client
        .stats()?
        .ok_or_else(|| path_refusal(&arguments.mountpoint, "it has been unmounted"))?;
    if arguments.watch {
        watch(&mut client, stats)
    } else if arguments.json {
        print_json(stats)
    } else {
        print(&table(&stats, None))
    }
}

fn watch(client: &mut Client, mut before: Stats) -> Result<()> {
    let (start, end) =
        if std::io::stdout().is_terminal() { (CLEAR_SCREEN, "") } else { ("", "\n") };
    let mut since = Instant::now();
    print(&format!("{start}{}{end}", table(&before, None)))?;
    loop {
        std::thread::sleep(WATCH_INTERVAL);
        let Some(stats) = client.stats()? else { return Ok(()) };
        let now = Instant::now();
        print(&format!("{start}{}{end}", table(&stats, Some((&before, now - since)))))?;
        (before, since) = (stats, now);
    }
}

#[derive(Clone, Copy)]
enum Value {
    /// Rises and falls, so it has no rate.
    Level(u64),
    /// The same, in bytes.
    Size(u64),
    Count(u64),
    Bytes(u64),
    /// Hits and misses.
    Ratio(u64, u64),
}

impl Value {
    fn show(self) -> String {
        match self {
            Value::Level(count) | Value::Count(count) => count.to_string(),
            Value::Bytes(bytes) | Value::Size(bytes) => human_size(bytes),
            Value::Ratio(0, 0) => "-".into(),
            Value::Ratio(hits, misses) => {
                format!("{:.1}%", 100.0 * hits as f64 / (hits as f64 + misses as f64))
            }
        }
    }

    /// What happened in the time since it was `before`.
    fn show_change(self, before: Value, elapsed: Duration) -> String {
        let rate = |now: u64, then: u64| {
            (now.saturating_sub(then) as f64 / elapsed.as_secs_f64()).round() as u64
        };
        match (self, before) {
            (Value::Count(now), Value::Count(then)) => format!("{}/s", rate(now, then)),
            (Value::Bytes(now), Value::Bytes(then)) => format!("{}/s", human_size(rate(now, then))),
            (Value::Ratio(hits, misses), Value::Ratio(old_hits, old_misses)) => {
                Value::Ratio(hits.saturating_sub(old_hits), misses.saturating_sub(old_misses))
                    .show()
            }
            _ => String::new(),
        }
    }
}

/// The layer, on its first row only, and each counter's name and value.
fn rows(stats: &Stats) -> Vec<(&'static str, &'static str, Value)> {
    use Value::{Bytes, Count, Level, Ratio, Size};
    let Stats { pages, tree, compressed, cache, queue, device } = stats;
    let mut rows = vec![
        ("pages", "cached", Level(pages.cached)),
        ("", "dirty", Level(pages.dirty)),
        ("", "read ahead", Count(pages.read_ahead)),
        ("tree", "commits", Count(tree.commits)),
        ("", "logged syncs", Count(tree.logged_syncs)),
    ];
    // A compressed image has had to load a frame before it could be mounted.
    if compressed.misses > 0 {
        rows.extend([
            ("compressed", "hits", Count(compressed.hits)),
            ("", "misses", Count(compressed.misses)),
            ("", "read ahead", Count(compressed.read_ahead)),
            ("", "stored bytes", Bytes(compressed.stored_bytes)),
            ("", "plain bytes", Bytes(compressed.plain_bytes)),
            ("", "cached bytes", Size(compressed.cached_bytes)),
        ]);
    }
    rows.extend([
        ("cache", "read hits", Count(cache.read_hits)),
        ("", "read misses", Count(cache.read_misses)),
        ("", "read ahead", Count(cache.read_ahead)),
        ("", "read hit ratio", Ratio(cache.read_hits, cache.read_misses)),
        ("", "write hits", Count(cache.write_hits)),
        ("", "write misses", Count(cache.write_misses)),
        ("", "write hit ratio", Ratio(cache.write_hits, cache.write_misses)),
        ("", "evictions", Count(cache.evictions)),
        ("queue", "requests", Count(queue.requests)),
        ("", "merged", Count(queue.merged)),
        ("", "head travel", Count(queue.head_travel)),
        ("device", "reads", Count(device.reads)),
        ("", "writes", Count(device.writes)),
        ("", "flushes", Count(device.flushes)),
        ("", "bytes read", Bytes(device.bytes_read)),
        ("", "bytes written", Bytes(device.bytes_written)),
    ]);
    rows
}

/// With earlier counters and their age, the table gets a column of what has happened since.
fn table(stats: &Stats, earlier: Option<(&Stats, Duration)>) -> String {
    let line = |layer: &str, name: &str, total: &str, change: &str| {
        format!("{layer:<12}{name:<16}{total:>14}{change:>16}").trim_end().to_owned() + "\n"
    };
    let earlier = earlier.map(|(stats, age)| (rows(stats), age));
    let mut text = line("LAYER", "COUNTER", "TOTAL", if earlier.is_some() { "NOW" } else { "" });
    let now = rows(stats);
    let earlier = earlier.filter(|(rows, _)| rows.len() == now.len());
    for (at, (layer, name, value)) in now.into_iter().enumerate() {
        let change = earlier.as_ref().map(|(rows, age)| value.show_change(rows[at].2, *age));
        text += &line(layer, name, &value.show(), &change.unwrap_or_default());
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_and_recent_ratios_cover_only_the_interval() {
        let mut before = Stats::default();
        (before.cache.read_hits, before.cache.read_misses) = (10, 70);
        let mut now = before;
        (now.cache.read_hits, now.cache.read_misses) = (28, 72);
        (now.pages.dirty, now.device.bytes_read) = (7, 6 << 20);
        let text = table(&now, Some((&before, Duration::from_secs(2))));
        let lines: Vec<String> = text
            .lines()
            .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
            .collect();
        for expected in [
            "dirty 7",
            "cache read hits 28 9/s",
            "read hit ratio 28.0% 90.0%",
            "write hit ratio - -",
            "bytes read 6 MiB 3 MiB/s",
        ] {
            assert!(lines.iter().any(|line| line == expected), "no '{expected}' in\n{text}");
        }
    }
}
