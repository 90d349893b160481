//! The inode table: reads, writes, allocates and frees the records of inodes.
//!
//! There is no list of free records. While the table is dense, new inodes go at its end. Once a
//! quarter of it is free, a cursor goes round it and looks at a few records for each new inode.

use std::ops::{Deref, DerefMut};

use super::{Op, ROOT, SNAPSHOTS};
use crate::error::{ensure, refuse_if};
use crate::format::inode::{
    FIRST_INO, INODE_TABLE, Inode, Kind, RECORD_SIZE, RECORDS_PER_BLOCK, TableHead,
};
use crate::format::pointer::{MAX_FILES, WHOLE_FILE};
use crate::pages::{Backing, Mark, Txn};
use crate::store::{Block, Ino};
use crate::{Error, Result};

/// The most records that one allocation looks at.
const SEARCH: u64 = 4 * RECORDS_PER_BLOCK;

/// An inode and its number.
#[derive(Clone, Debug)]
pub(super) struct Node {
    pub ino: Ino,
    pub inode: Inode,
}

impl Deref for Node {
    type Target = Inode;

    fn deref(&self) -> &Inode {
        &self.inode
    }
}

impl DerefMut for Node {
    fn deref_mut(&mut self) -> &mut Inode {
        &mut self.inode
    }
}

/// The page of the table that holds a record, and the record's offset in it.
pub(super) fn locate(ino: Ino) -> (u64, usize) {
    (ino.0 / RECORDS_PER_BLOCK, (ino.0 % RECORDS_PER_BLOCK) as usize * RECORD_SIZE)
}

pub(super) fn head(txn: &mut Txn<'_>) -> Result<TableHead> {
    TableHead::decode(&txn.page(INODE_TABLE, 0)?[..])
}

impl Op<'_, '_> {
    fn record(&mut self, ino: Ino) -> Result<(Block, usize)> {
        let (index, offset) = locate(ino.in_snapshot(0));
        Ok((self.txn.page(INODE_TABLE.beside(ino), index)?, offset))
    }

    fn put_record(&mut self, ino: Ino, record: &[u8; RECORD_SIZE]) -> Result<()> {
        // Every change stores a record, so this is what keeps snapshots as they are.
        refuse_if(ino.snapshot_id() != 0, libc::EROFS)?;
        let (index, offset) = locate(ino);
        let replaced = if self.txn.page(INODE_TABLE, index)?.is_zeros() {
            Backing::Hole
        } else {
            Backing::Data
        };
        self.txn.patch(INODE_TABLE, index, offset, record, replaced)
    }

    /// The inode with a number that came from a caller.
    pub fn load(&mut self, ino: Ino) -> Result<Node> {
        refuse_if(ino == SNAPSHOTS, libc::EROFS)?;
        refuse_if(ino.in_snapshot(0) == INODE_TABLE, libc::ESTALE)?;
        let (page, offset) = self.record(ino)?;
        let mut inode = Inode::decode(&page[offset..])?.ok_or(Error::Refused(libc::ESTALE))?;
        if ino.snapshot_id() != 0 {
            inode.parent =
                if ino.in_snapshot(0) == ROOT { SNAPSHOTS } else { inode.parent.beside(ino) };
            inode.xattr_file = inode.xattr_file.map(|xattr_inode| xattr_inode.beside(ino));
        }
        Ok(Node { ino, inode })
    }

    /// The inode that something on the disk refers to.
    pub fn load_linked(&mut self, ino: Ino, kind: Kind) -> Result<Node> {
        match self.load(ino) {
            Ok(node) if node.kind == kind => Ok(node),
            Ok(_) | Err(Error::Refused(libc::ESTALE)) => {
                Err(Error::damaged(format!("inode {ino} is missing, or of the wrong kind")))
            }
            Err(error) => Err(error),
        }
    }

    pub fn store(&mut self, node: &Node, mark: Mark) -> Result<()> {
        self.txn.mark(node.ino, mark);
        self.put_record(node.ino, &node.encode())
    }

    pub fn store_head(&mut self, head: &TableHead) -> Result<()> {
        self.put_record(INODE_TABLE, &head.encode())
    }

    /// Gives `inode` a number and a generation. The caller must store it before it allocates again.
    pub fn allocate(&mut self, inode: Inode) -> Result<Node> {
        let mut head = head(self.txn)?;
        let ino = match self.find_free(&mut head)? {
            Some(ino) => ino,
            None => {
                refuse_if(head.end == MAX_FILES, libc::ENOSPC)?;
                ensure(self.is_free(Ino(head.end))?, "an inode lies past the end of its table")?;
                head.end += 1;
                Ino(head.end - 1)
            }
        };
        let node = Node { ino, inode: Inode { generation: head.generation, ..inode } };
        head.used += 1;
        head.generation = head.generation.wrapping_add(1);
        self.store_head(&head)?;
        Ok(node)
    }

    fn is_free(&mut self, ino: Ino) -> Result<bool> {
        let (page, offset) = self.record(ino)?;
        Ok(Inode::is_free(&page[offset..]))
    }

    fn find_free(&mut self, head: &mut TableHead) -> Result<Option<Ino>> {
        if head.used * 4 >= (head.end - FIRST_INO) * 3 {
            return Ok(None);
        }
        for _ in 0..SEARCH {
            let ino = Ino(if head.cursor < head.end { head.cursor } else { FIRST_INO });
            head.cursor = ino.0 + 1;
            if self.is_free(ino)? {
                return Ok(Some(ino));
            }
        }
        Ok(None)
    }

    /// Frees an inode with its blocks and its extended attributes.
    pub fn free(&mut self, node: &Node) -> Result<()> {
        if let Some(xattrs) = node.xattr_file.filter(|_| node.kind != Kind::Xattrs) {
            let xattrs = self.load_linked(xattrs, Kind::Xattrs)?;
            self.free(&xattrs)?;
        }
        if node.blocks > 0 {
            self.txn.punch(node.ino, WHOLE_FILE);
        }
        self.put_record(node.ino, &[0; RECORD_SIZE])?;
        let (index, _) = locate(node.ino);
        if self.txn.page(INODE_TABLE, index)?.is_zeros() {
            self.txn.punch(INODE_TABLE, index..index + 1);
        }
        let mut head = head(self.txn)?;
        head.used = head.used.saturating_sub(1);
        self.store_head(&head)
    }
}
