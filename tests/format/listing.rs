//! What the reader found, in the lines that `list_tree` of tests/frozen/list.sh prints for a mount.

use crate::reader::{self, Node, Tree, Volume, checksum};

/// A longer file is listed block by block, without its holes.
const HASHED_WHOLE: u64 = 16 << 20;

pub fn of_volume(volume: &Volume) -> Vec<String> {
    let mut lines = of_tree(b"live", &volume.live);
    for (name, tree) in &volume.snapshots {
        lines.extend(of_tree(&[b"@", &name[..]].concat(), tree));
    }
    lines.sort();
    lines
}

fn of_tree(name: &[u8], tree: &Tree) -> Vec<String> {
    let lines = tree.paths.iter().flat_map(|(path, n)| {
        let path = visible(&[name, &path[1..]].concat());
        facts(&tree.nodes[n]).into_iter().map(move |fact| format!("{path}\t{fact}"))
    });
    lines.collect()
}

fn facts(Node { inode, attributes }: &Node) -> Vec<String> {
    let (major, minor) = inode.device();
    let (letter, detail) = match inode.kind {
        reader::FIFO => ('p', String::new()),
        reader::SOCKET => ('s', String::new()),
        reader::DIRECTORY => ('d', String::new()),
        reader::CHARACTER_DEVICE => ('c', format!(" {major:#x},{minor:#x}")),
        reader::BLOCK_DEVICE => ('b', format!(" {major:#x},{minor:#x}")),
        reader::REGULAR => ('f', format!(" {} bytes", inode.size)),
        reader::SYMLINK => ('l', format!(" to {}", visible(&inode.contents()))),
        other => panic!("an inode of kind {other}"),
    };
    let (seconds, nanoseconds) = inode.modified;
    let mut facts = vec![format!(
        "{letter} {:o} {}:{} {} {seconds}.{nanoseconds:09}{detail}",
        inode.permissions, inode.owner, inode.group, inode.links
    )];

    if !inode.file.lost.is_empty() {
        facts.push("xxh3 unreadable".to_owned());
    } else if inode.kind == reader::REGULAR && inode.size > HASHED_WHOLE {
        let runs = inode.runs().into_iter();
        facts.extend(runs.map(|(offset, run)| format!("xxh3 {:016x} at {offset}", checksum(run))));
    } else if inode.kind == reader::REGULAR && inode.size > 0 {
        facts.push(format!("xxh3 {:016x}", checksum(&inode.contents())));
    }
    for (name, value) in attributes {
        let (name, length) = (visible(name), value.len());
        facts.push(format!("xattr {name} {length} bytes, xxh3 {:016x}", checksum(value)));
    }
    facts
}

/// As `cat -v` shows bytes.
fn visible(bytes: &[u8]) -> String {
    let show = |byte: &u8| {
        let high = if byte & 0x80 == 0 { "" } else { "M-" };
        match byte & 0x7f {
            low @ b' '..=b'~' => format!("{high}{}", char::from(low)),
            low => format!("{high}^{}", char::from(low ^ 0x40)),
        }
    };
    bytes.iter().map(show).collect()
}
