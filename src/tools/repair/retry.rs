//! A disk that tries a failed read again, because repair gives up for good what it cannot read.
//!
//! - A block that has been given up stays unreadable until it is written. Otherwise what lies under
//!   it could be taken for free space, and then be found again.
//! - If the headers cannot be read either, or the error says so, it is the device that has gone and
//!   not the block. Nothing is written after that.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::OnceLock;
use std::time::Duration;

use parking_lot::Mutex;

use crate::format::layout::{HEADER, both_copies};
use crate::store::{Block, BlockStore, Hint, Ino, Keys, Store};
use crate::{Error, Result};

/// The waits before each further try.
const PAUSES: [Duration; 3] =
    [Duration::ZERO, Duration::from_millis(10), Duration::from_millis(100)];

pub(super) struct RetryingDisk {
    below: Store,
    given_up: Mutex<BTreeMap<(Ino, u64), Error>>,
    gone: OnceLock<Error>,
}

impl RetryingDisk {
    pub fn new(below: Store) -> RetryingDisk {
        RetryingDisk { below, given_up: Mutex::default(), gone: OnceLock::new() }
    }

    pub fn check_present(&self) -> Result<()> {
        self.gone.get().map_or(Ok(()), |error| Err(error.clone()))
    }

    fn read_again(&self, ino: Ino, addr: u64) -> Result<Vec<Block>> {
        let read = |addr| {
            self.below.hint(ino, addr..addr + 1, Hint::Suspect);
            self.below.read(ino, addr..addr + 1)
        };
        let mut result = read(addr);
        for pause in PAUSES {
            result = result.or_else(|_| {
                std::thread::sleep(pause);
                read(addr)
            });
        }
        let Err(error) = result else { return result };
        if error.is_outage() || both_copies(HEADER).iter().all(|header| read(header.0).is_err()) {
            return Err(self.gone.get_or_init(|| error).clone());
        }
        // The device may have come back only just now.
        read(addr).inspect_err(|error| _ = self.given_up.lock().insert((ino, addr), error.clone()))
    }
}

impl BlockStore for RetryingDisk {
    fn size(&self, ino: Ino) -> Result<u64> {
        self.below.size(ino)
    }

    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()> {
        self.check_present().and_then(|()| self.below.set_size(ino, blocks))
    }

    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        self.check_present()?;
        if let Some((_, error)) =
            self.given_up.lock().range((ino, run.start)..(ino, run.end)).next()
        {
            return Err(error.clone());
        }
        self.below.read(ino, run.clone()).or_else(|_| {
            Ok(run.map(|addr| self.read_again(ino, addr)).collect::<Result<Vec<_>>>()?.concat())
        })
    }

    fn write(&self, ino: Ino, start: u64, blocks: &[Block]) -> Result<()> {
        self.check_present()?;
        self.below.write(ino, start, blocks)?;
        self.given_up
            .lock()
            .extract_if((ino, start)..(ino, start + blocks.len() as u64), |_, _| true)
            .for_each(drop);
        Ok(())
    }

    fn discard(&self, _: Ino, _: Range<u64>) -> Result<()> {
        Ok(())
    }

    fn hint(&self, ino: Ino, run: Range<u64>, hint: Hint) {
        self.below.hint(ino, run, hint);
    }

    fn keys(&self) -> Option<Keys> {
        self.below.keys()
    }

    fn sync(&self, ino: Ino) -> Result<()> {
        self.below.sync(ino)
    }

    fn release(&self) -> Result<()> {
        self.below.release()
    }
}
