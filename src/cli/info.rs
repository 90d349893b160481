//! `stratafs info`.

use std::path::PathBuf;

use super::images::MemberArgs;
use super::{print, print_json};
use crate::Result;
use crate::format::header::Header;
use crate::fuse::control::{Client, Description};
use crate::fuse::is_mount_point;
use crate::layers::tree::superblock::first_header;
use crate::store::Access;
use crate::text::{escape, human_size};
use crate::volume::device::Device;
use crate::volume::stack;

#[derive(clap::Args)]
pub(super) struct InfoArgs {
    /// Print one JSON object, with sizes in bytes
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    members: MemberArgs,
    /// The images of a volume, or the place where it is mounted
    #[arg(value_name = "IMAGE|MOUNTPOINT", required = true)]
    paths: Vec<PathBuf>,
}

pub(super) fn execute(arguments: &InfoArgs) -> Result<()> {
    let images = arguments.members.after(&arguments.paths)?;
    let volume = match &images.paths[..] {
        [point] if is_mount_point(point) => Client::connect(point)?.info()?,
        _ => {
            let device = Device::open_raw(&images, Access::Read)?;
            match first_header(&device.store) {
                Some(header)
                    if device.is_encrypted() == Some(true) && !images.keyring.is_expected() =>
                {
                    return show_header(&header, arguments.json);
                }
                _ => describe(&device.unlocked(&images)?.with_base(&images)?)?,
            }
        }
    };
    if arguments.json { print_json(volume) } else { print(&table(&volume)) }
}

/// All that an encrypted image shows with no passphrase.
fn show_header(Header { label, uuid, version, created, .. }: &Header, json: bool) -> Result<()> {
    let (uuid, created) = (uuid.to_string(), u64::try_from(*created).unwrap_or(0));
    if json {
        let label = str::from_utf8(label).map_or_else(|_| escape(label), String::from);
        return print_json(serde_json::json!({
            "label": label, "uuid": uuid, "format": version, "created": created, "encrypted": true,
        }));
    }
    print(&lines([
        ("label", escape(label)),
        ("uuid", uuid),
        ("format", version.to_string()),
        ("created", date(created)),
        ("encrypt", "yes; give --passphrase-file to see more".into()),
    ]))
}

fn lines(rows: impl IntoIterator<Item = (&'static str, String)>) -> String {
    rows.into_iter().map(|(name, value)| format!("{name:<9}{value}\n")).collect()
}

fn describe(device: &Device) -> Result<Description> {
    let options = stack::Options { read_only: true, ..Default::default() };
    let info = device.open_fs(&options).and_then(|fs| {
        let info = fs.info()?;
        fs.close().map(|()| info)
    });
    info.map(Description::from).map_err(|error| error.of_image(&device.name))
}

/// Seconds since 1970, as a date and time in UTC.
pub(super) fn date(seconds: u64) -> String {
    let time =
        i64::try_from(seconds).ok().and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
    time.map_or("unknown".into(), |time| time.to_string())
}

fn table(volume: &Description) -> String {
    let footprint = &volume.footprint;
    let rows = [
        ("label", escape(volume.label.as_bytes())),
        ("uuid", volume.uuid.clone()),
        ("format", volume.format.to_string()),
        ("created", date(volume.created)),
        ("commit", volume.commit.to_string()),
        ("size", human_size(volume.size)),
        ("used", human_size(volume.used_bytes)),
        ("free", human_size(volume.free_bytes)),
        ("files", volume.files.to_string()),
        ("encrypt", if volume.encrypted { "yes" } else { "no" }.into()),
        ("compress", footprint.compression.clone().unwrap_or("none".into())),
        ("stored", human_size(footprint.stored_bytes)),
        ("plain", human_size(footprint.plain_bytes)),
        ("compact", format!("could free about {}", human_size(footprint.reclaimable_bytes))),
    ];
    let holds = volume.holds.iter().map(|name| ("held", format!("snapshot {name}")));
    let rows = rows.into_iter().chain(base(volume).map(|base| ("base", base))).chain(holds);
    lines(rows)
}

/// Where a fork came from.
pub(super) fn base(volume: &Description) -> Option<String> {
    let part = volume.base_snapshot.as_ref().map(|name| format!("snapshot {name}"));
    Some(format!("{}, {}", volume.base.as_ref()?, part.unwrap_or("its live files".into())))
}
