use std::sync::Arc;

use super::*;
use crate::layers::ram::Ram;
use crate::testing::conformance::{self, Subject, stamped};
use crate::testing::fork::{changes_of_bases, stacked};

#[test]
fn the_own_disk_conforms() {
    conformance::check(Subject::Disk, || stacked(&[0, 5, 7].map(|size| Arc::new(Ram::new(size)))));
}

#[test]
fn each_base_is_an_inode_that_can_only_be_read() {
    let chain = [1, 2, 3].map(|size| Arc::new(Ram::new(size)));
    (1..).zip(&chain).for_each(|(size, it)| it.write(DISK, 0, &stamped(0..size, size)).unwrap());
    let (store, before) = (stacked(&chain), changes_of_bases(&chain));
    assert_eq!(store.inode_count(), 3);
    for (ino, size) in [(Ino(1), 2), (Ino(2), 3)] {
        let changes = [
            store.write(ino, 0, &stamped(0..1, 9)),
            store.discard(ino, 0..1),
            store.set_size(ino, 1),
            store.sync(ino),
            store.sync_run(ino, 0..1),
        ];
        assert_eq!(changes.map(|it| it.unwrap_err().errno()), [libc::EROFS; 5]);
        assert_eq!(store.size(ino).unwrap(), size);
        assert_eq!(store.read(ino, 0..size).unwrap(), stamped(0..size, size));
    }
    store.sync(DISK).and(store.release()).unwrap();
    assert_eq!(changes_of_bases(&chain), before);
    let mut stats = Stats::default();
    store.add_stats(&mut stats);
    assert_eq!((stats.device.reads, stats.device.flushes), (2, 1));
}
