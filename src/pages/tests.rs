use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::*;
use crate::format::header::Header;
use crate::layers::ram::Ram;
use crate::layers::tree::Tree;
use crate::store::{Block, BlockStore, Ino, Store};
use crate::testing::instruments::{Call, Faults, When};

const FILE: Ino = Ino(100);

struct Rig {
    ram: Arc<Ram>,
    faults: Arc<Faults>,
    pages: Pages,
}

fn numbered(n: u64) -> Block {
    Block::padded(&n.to_le_bytes())
}

fn limits() -> PageLimits {
    PageLimits::new(400, 100, Duration::from_secs(3600))
}

impl Rig {
    fn new() -> Rig {
        let ram = Arc::new(Ram::new(1 << 15));
        let faults = Faults::new(ram.clone());
        let header = Header::new(uuid::Uuid::from_u128(1), 0, b"").unwrap();
        let pages = Pages::new(Tree::format(faults.clone(), header).unwrap(), limits());
        pages.finish_format().unwrap();
        Rig { ram, faults, pages }
    }

    fn put(&self, file: Ino, index: u64, n: u64) -> Result<()> {
        self.pages.transact(SpaceUse::Growth, |txn| {
            txn.put(file, index, numbered(n), Backing::Hole);
            Ok(())
        })
    }

    fn get(&self, index: u64) -> Block {
        self.pages.read(|txn| txn.page(FILE, index)).unwrap()
    }

    fn committed(&self, index: u64) -> Block {
        let disk: Store = Arc::new(Ram::clone(&self.ram));
        Tree::open(disk, false).unwrap().read(FILE, index..index + 1).unwrap().remove(0)
    }

    fn evict_all(&self) {
        self.pages.shared.state.lock().evict(0);
    }
}

#[test]
fn memory_stays_within_its_limits() {
    let rig = Rig::new();
    for index in 0..3000 {
        rig.put(FILE, index, index).unwrap();
        let stats = rig.pages.stats().pages;
        assert!(stats.cached <= limits().capacity && stats.dirty <= limits().dirty_limit);
    }
    (0..3000).for_each(|index| assert_eq!(rig.get(index), numbered(index)));
    assert!(rig.pages.stats().pages.cached <= limits().capacity);
}

#[test]
fn scattered_writes_stay_in_memory_only_the_second_time() {
    let rig = Rig::new();
    let scattered = || (1000..1160).step_by(2);
    for (round, kept) in [(0, limits().allowance()), (1, 80)] {
        scattered().for_each(|index| rig.put(FILE, index, index + round).unwrap());
        rig.pages.commit().unwrap();
        assert_eq!(rig.pages.stats().pages.cached, kept);
    }
    scattered().for_each(|index| assert_eq!(rig.get(index), numbered(index + 1)));
}

#[test]
fn a_page_that_changes_during_a_bulk_write_back_is_not_dropped() {
    for (step, kept) in [(1, 1), (2, limits().allowance())] {
        let rig = Rig::new();
        (0..80).for_each(|n| rig.put(FILE, 1000 + n * step, 1).unwrap());
        rig.faults.hold(Call::Write, When::Always);
        thread::scope(|scope| {
            scope.spawn(|| rig.pages.commit().unwrap());
            rig.faults.wait_until_held(Call::Write);
            rig.put(FILE, 1000, 2).unwrap();
            rig.faults.resume();
        });
        assert_eq!(rig.pages.stats().pages.cached, kept);
        assert_eq!((rig.get(1000), rig.get(1000 + step)), (numbered(2), numbered(1)));
    }
}

#[test]
fn write_back_takes_the_oldest_file_first_and_stops_at_its_target() {
    let rig = Rig::new();
    for file in [Ino(300), Ino(200), Ino(400)] {
        (0..10).for_each(|index| rig.put(file, index, 1).unwrap());
    }
    rig.pages.shared.write_back(15).unwrap();
    let state = rig.pages.shared.state.lock();
    assert_eq!((state.dirty, Vec::from(state.dirty_files.clone())), (15, vec![Ino(200), Ino(400)]));
}

#[test]
fn a_transaction_that_fails_or_panics_changes_nothing() {
    let rig = Rig::new();
    let half = |end: fn() -> Result<()>| {
        rig.pages.transact(SpaceUse::Growth, |txn| {
            txn.put(FILE, 0, numbered(1), Backing::Hole);
            end()
        })
    };
    assert!(half(|| Err(Error::Refused(libc::EPERM))).is_err());
    assert!(thread::scope(|scope| scope.spawn(|| half(|| panic!("on purpose"))).join()).is_err());
    rig.put(FILE, 1, 2).unwrap();
    rig.pages.commit().unwrap();
    assert_eq!((rig.committed(0), rig.committed(1)), (Block::zeros(), numbered(2)));
}

#[test]
fn operations_go_on_during_a_publish_and_belong_to_the_next_epoch() {
    let rig = Rig::new();
    rig.put(FILE, 0, 1).unwrap();
    rig.faults.hold(Call::Write, When::Always);
    thread::scope(|scope| {
        scope.spawn(|| rig.pages.commit().unwrap());
        rig.faults.wait_until_held(Call::Write);
        rig.put(FILE, 0, 2).unwrap();
        assert_eq!(rig.get(0), numbered(2));
        rig.faults.resume();
    });
    assert_eq!((rig.committed(0), rig.get(0)), (numbered(1), numbered(2)));
    rig.pages.commit().unwrap();
    assert_eq!(rig.committed(0), numbered(2));
}

#[test]
fn a_slow_read_neither_holds_up_others_nor_caches_what_they_replaced() {
    let rig = Rig::new();
    rig.put(FILE, 0, 1).unwrap();
    rig.pages.commit().unwrap();
    rig.evict_all();
    rig.faults.hold(Call::Read, When::Nth(1));
    thread::scope(|scope| {
        scope.spawn(|| rig.get(0));
        rig.faults.wait_until_held(Call::Read);
        rig.put(FILE, 0, 2).unwrap();
        rig.pages.commit().unwrap();
        rig.evict_all();
        rig.faults.resume();
    });
    assert_eq!(rig.get(0), numbered(2));
}

#[test]
fn a_failed_write_is_reported_and_tried_again() {
    let rig = Rig::new();
    rig.put(FILE, 0, 1).unwrap();
    rig.faults.fail(Call::Write, When::Always, libc::ENOSPC);
    assert_eq!(rig.pages.commit().unwrap_err().errno(), libc::ENOSPC);
    assert_eq!(rig.put(FILE, 1, 2).unwrap_err().errno(), libc::ENOSPC);
    assert_eq!(rig.get(0), numbered(1));
    rig.faults.heal();
    rig.put(FILE, 1, 2).unwrap();
    assert_eq!(rig.committed(0), numbered(1));
}

#[test]
fn a_failed_flush_ends_all_writing() {
    let rig = Rig::new();
    rig.put(FILE, 0, 1).unwrap();
    rig.faults.fail(Call::Flush, When::Nth(1), libc::EIO);
    assert!(rig.pages.commit().is_err());
    rig.faults.heal();
    assert_eq!(rig.pages.commit().unwrap_err().errno(), libc::EIO);
    assert_eq!(rig.put(FILE, 1, 2).unwrap_err().errno(), libc::EROFS);
    assert_eq!((rig.get(0), rig.committed(0)), (numbered(1), Block::zeros()));
}

impl Pages {
    /// How many callers wait for another's commit.
    pub(crate) fn commit_followers(&self) -> usize {
        self.shared.group.callers.lock().followers
    }

    /// Whether a file has changes that no sync has taken yet.
    pub(crate) fn is_marked(&self, file: Ino) -> bool {
        self.shared.state.lock().marks.contains_key(&file)
    }
}
