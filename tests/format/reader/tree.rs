//! "Links and orphans": the files of one table, as paths.

use super::Features;
use super::bytes::{BLOCK, int, is_zero};
use super::directory;
use super::file::File;
use super::inode::{self, DIRECTORY, HOLDER, Inode, REGULAR, SYMLINK};
use std::collections::BTreeMap;

const ROOT: u64 = 1;
const ORPHANS: u64 = 2;

pub struct Node {
    pub inode: Inode,
    pub attributes: BTreeMap<Vec<u8>, Vec<u8>>,
}

pub struct Tree {
    pub nodes: BTreeMap<u64, Node>,
    /// Inode numbers by path. The root is `.`, and the rest begin with `./`.
    pub paths: BTreeMap<Vec<u8>, u64>,
    pub orphans: Vec<u64>,
    key: [u8; 16],
}

impl Tree {
    pub(super) fn new(mut files: BTreeMap<u64, File>, features: &Features) -> Tree {
        let table = files.remove(&0).unwrap();
        let mut records = table.slots(256);
        let Some((0, head)) = records.next() else { panic!("the table has no head") };
        let inodes: BTreeMap<_, _> = records
            .map(|(n, record)| (n, Inode::new(record, files.remove(&n).unwrap_or_default())))
            .collect();
        assert!(files.is_empty(), "a file with no inode");
        let end = int(head, 16, 8);
        assert!(inodes.keys().all(|n| [ROOT, ORPHANS].contains(n) || (16..end).contains(n)));
        assert_eq!(inodes.len() as u64 - 2, int(head, 24, 8));
        assert!((16..=end).contains(&int(head, 32, 8)) && is_zero(&head[44..]));

        let mut tree = Tree {
            nodes: attach_attributes(inodes, features),
            paths: BTreeMap::new(),
            orphans: Vec::new(),
            key: head[..16].try_into().unwrap(),
        };
        tree.paths = tree.paths_under(b".".to_vec(), ROOT).into_iter().collect();
        for (name, n) in tree.children(ORPHANS) {
            assert_eq!(name, n.to_string().as_bytes());
            tree.orphans.push(n);
        }
        tree.check_links();
        tree.nodes.values().for_each(|node| note_features(&node.inode, features));
        tree
    }

    /// Finds a path by the hashes of its names alone.
    pub fn look_up(&self, path: &str) -> Option<&Node> {
        path.split('/').try_fold(&self.nodes[&ROOT], |node, name| {
            Some(&self.nodes[&directory::look_up(&node.inode, &self.key, name.as_bytes())?.inode])
        })
    }

    fn children(&self, n: u64) -> Vec<(Vec<u8>, u64)> {
        let directory = &self.nodes[&n].inode;
        let children = directory::list(directory).into_iter().map(|entry| {
            assert_eq!(directory::look_up(directory, &self.key, entry.name).as_ref(), Some(&entry));
            assert_eq!(entry.kind, self.nodes[&entry.inode].inode.kind);
            (entry.name.to_vec(), entry.inode)
        });
        children.collect()
    }

    fn paths_under(&self, path: Vec<u8>, n: u64) -> Vec<(Vec<u8>, u64)> {
        let mut all = vec![(path.clone(), n)];
        if self.nodes[&n].inode.kind == DIRECTORY {
            let mut links = 2;
            for (name, child) in self.children(n) {
                let inode = &self.nodes[&child].inode;
                assert!(inode.kind != DIRECTORY || inode.parent == n);
                links += u64::from(inode.kind == DIRECTORY);
                all.extend(self.paths_under([&path, &b"/"[..], &name].concat(), child));
            }
            assert_eq!(self.nodes[&n].inode.links, links);
        }
        all
    }

    fn check_links(&self) {
        let mut names = BTreeMap::new();
        self.paths.values().for_each(|n| *names.entry(n).or_insert(0) += 1);
        for (n, Node { inode, .. }) in &self.nodes {
            let names = names.get(n).copied().unwrap_or(0);
            if *n == ORPHANS {
                assert_eq!((names, inode.links, inode.parent), (0, 2, ROOT));
            } else if self.orphans.contains(n) {
                assert_eq!((names, inode.links), (0, 0));
            } else {
                let expected = if inode.kind == DIRECTORY { 1 } else { inode.links };
                assert!(names > 0 && names == expected, "the links of inode {n}");
            }
        }
    }
}

fn attach_attributes(inodes: BTreeMap<u64, Inode>, features: &Features) -> BTreeMap<u64, Node> {
    let (mut holders, owners): (BTreeMap<_, _>, BTreeMap<_, _>) =
        inodes.into_iter().partition(|(_, inode)| inode.kind == HOLDER);
    let nodes = owners.into_iter().map(|(n, inode)| {
        let run = if inode.holder == 0 {
            inode.inline_attributes.clone()
        } else {
            let holder = holders.remove(&inode.holder).unwrap();
            assert!(holder.parent == n && holder.links == 1 && inode.inline_attributes.is_empty());
            holder.contents()
        };
        let attributes = inode::attributes(&run, inode.permissions, |prefix| features.note(prefix));
        (n, Node { inode, attributes })
    });
    let nodes = nodes.collect();
    assert!(holders.is_empty(), "a holder with no owner");
    nodes
}

fn note_features(inode: &Inode, features: &Features) {
    let (kind, inline) = (inode.kind, inode.inline_data.len() as u64);
    features.note(&format!("inode of kind {kind}"));
    features.note_if(kind == REGULAR && inline > 0, "inline data");
    features.note_if(inline > 0 && inode.size > inline, "inline data followed by zeros");
    features.note_if(kind == SYMLINK && inline == 0, "link in a block");
    features.note_if(kind != DIRECTORY && inode.links > 1, "hard link");
    features.note_if(kind == DIRECTORY && inode.device_or_depth > 2, "large directory");
    features.note_if(kind == DIRECTORY && inode.links == 0, "orphaned directory");
    features.note_if(kind == REGULAR && inode.links == 0, "orphaned file");
    let has_holes = inode.file.blocks() < inode.size / BLOCK as u64;
    features.note_if(inode.links == 0 && has_holes, "orphan that is partly freed");
    features.note_if(!inode.inline_attributes.is_empty(), "inline attributes");
    features.note_if(inode.holder != 0, "holder of attributes");
}
