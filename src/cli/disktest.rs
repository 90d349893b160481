//! `stratafs disktest`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::value_parser;

use super::images::ReachArgs;
use super::options::LayerArgs;
use super::{print, print_json};
use crate::Result;
use crate::error::path_refusal;
use crate::layers::nbd;
use crate::store::{Access, Stats};
use crate::text::{human_size, parse_size};
use crate::tools::disktest::{self, Workload};
use crate::volume::device::Device;
use crate::volume::stack;

#[derive(clap::Args)]
pub(super) struct DisktestArgs {
    /// First create the image and stamp each block with its number. SIZE is in powers of 1024
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    init: Option<u64>,
    /// Accesses of one block each, by all threads together
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    count: u64,
    /// Threads that share the accesses; at most 1024
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u64).range(1..=1024))]
    threads: u64,
    /// Only read, instead of an even mix
    #[arg(long, conflicts_with = "writes")]
    reads: bool,
    /// Only write
    #[arg(long)]
    writes: bool,
    /// Send 90% of the accesses to 10% of the blocks
    #[arg(long)]
    hot: bool,
    /// Act as a disk with one head, whose random access takes this long; at most 10 seconds
    #[arg(long, value_name = "MICROSECONDS", value_parser = value_parser!(u64).range(..=10_000_000))]
    latency: Option<u64>,
    /// Chooses the accesses
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    layers: LayerArgs,
    #[command(flatten)]
    reach: ReachArgs,
    /// A scratch image, which is overwritten. The block cache gets all of --cache-size
    image: PathBuf,
}

impl DisktestArgs {
    fn workload(&self) -> Workload {
        let DisktestArgs { count, threads, hot, seed, .. } = *self;
        let write_percent = match (self.reads, self.writes) {
            (true, _) => 0,
            (_, true) => 100,
            _ => 50,
        };
        let latency = Duration::from_micros(self.latency.unwrap_or(0));
        Workload { count, threads, write_percent, hot, latency, seed }
    }
}

pub(super) fn execute(arguments: &DisktestArgs) -> Result<()> {
    let DisktestArgs { image, count, .. } = arguments;
    let mut layers = stack::Options::default();
    arguments.layers.apply(&mut layers);
    let images = arguments.reach.without_keyring(std::slice::from_ref(image));
    match arguments.init {
        Some(size) if nbd::is_uri(image) => disktest::init_export(&images, size)?,
        Some(size) => disktest::init(image, size)?,
        None if !nbd::is_uri(image) && matches!(image.try_exists(), Ok(false)) => {
            return Err(path_refusal(image, "no such file; give --init to create it"));
        }
        None => {}
    }
    let access = if arguments.reads { Access::Read } else { Access::Write };
    let device = Device::open(&images, access)?;
    disktest::require_stamped(&*device.store, &device.name)?;
    let mut before = Stats::default();
    device.store.add_stats(&mut before);

    let began = Instant::now();
    let mut stats = disktest::run(device.store.clone(), &layers, &arguments.workload())
        .map_err(|error| error.of_image(&device.name))?;
    let seconds = began.elapsed().as_secs_f64();
    // Looking at the image was no part of the workload.
    stats.device.reads -= before.device.reads;
    stats.device.bytes_read -= before.device.bytes_read;

    if arguments.json {
        let Stats { cache, queue, device, .. } = stats;
        print_json(serde_json::json!({
            "count": count, "seconds": seconds, "cache": cache, "queue": queue, "device": device,
        }))
    } else {
        print(&table(*count, seconds, &stats))
    }
}

fn table(count: u64, seconds: f64, stats: &Stats) -> String {
    let Stats { cache, queue, device, .. } = stats;
    let ratio = |hits: u64, misses: u64| match hits + misses {
        0 => "-".into(),
        all => format!("{hits} of {all} ({:.1}%)", 100.0 * hits as f64 / all as f64),
    };
    let rows = [
        ("accesses", format!("{count} in {seconds:.3} s")),
        ("read hits", ratio(cache.read_hits, cache.read_misses)),
        ("write hits", ratio(cache.write_hits, cache.write_misses)),
        ("evictions", cache.evictions.to_string()),
        ("requests", format!("{} ({} merged)", queue.requests, queue.merged)),
        ("head travel", format!("{} blocks", queue.head_travel)),
        ("device reads", format!("{} ({})", device.reads, human_size(device.bytes_read))),
        ("device writes", format!("{} ({})", device.writes, human_size(device.bytes_written))),
        ("flushes", device.flushes.to_string()),
    ];
    rows.map(|(name, value)| format!("{name:<15}{value}\n")).concat()
}
