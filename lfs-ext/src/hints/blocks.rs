//! Digests of a file and of its blocks, from one pass over the bytes.
//!
//! A block's digest is its node in the file's BLAKE3 tree. The blocks therefore add up to what
//! `b3sum` prints, and a stored table of them can be checked against the file's digest.

use std::fmt;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::sync::{Mutex, MutexGuard};

use blake3::hazmat::{HasherExt, Mode, merge_subtrees_non_root, merge_subtrees_root};
use restage_base::ByteRange;
use serde::{Deserialize, Serialize};

use crate::fs::lustre::guard::Guard;

/// Up to this size a file is one block, and needs no table.
const SINGLE_BLOCK: u64 = 1 << 20;
const SMALLEST_BLOCK: u64 = 64 << 10;
const MOST_BLOCKS: u64 = 16_384;
/// Lustre turns larger reads into direct I/O.
const READ_SIZE: usize = 1 << 20;
const TABLE_MAGIC: &[u8] = b"restage-blocks 1\n";

/// The digest of one block, as a node of its file's BLAKE3 tree.
pub type BlockDigest = [u8; 32];

/// The BLAKE3 hash of a whole file, written `blake3:HEX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Digest([u8; 32]);

impl Digest {
    /// Spells it as `b3sum` does.
    pub fn to_hex(self) -> String {
        blake3::Hash::from(self.0).to_string()
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "blake3:{}", self.to_hex())
    }
}

impl From<blake3::Hash> for Digest {
    fn from(hash: blake3::Hash) -> Self {
        Self(hash.into())
    }
}

impl From<Digest> for String {
    fn from(digest: Digest) -> Self {
        digest.to_string()
    }
}

impl TryFrom<String> for Digest {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let hash = text.strip_prefix("blake3:").and_then(|hex| blake3::Hash::from_hex(hex).ok());
        hash.map(|hash| Self(hash.into())).ok_or("not a BLAKE3 digest")
    }
}

/// Hashes a file of known size while it arrives. Blocks may come in any order and from several
/// threads, but each block's bytes come in order.
#[derive(Debug)]
pub struct BlockHasher {
    size: u64,
    block_size: u64,
    blocks: Mutex<Vec<Progress>>,
}

#[derive(Debug, Default)]
enum Progress {
    #[default]
    Missing,
    Begun(Box<blake3::Hasher>),
    Finished(BlockDigest),
}

impl BlockHasher {
    /// Chooses a block size that suits a file of `size` bytes.
    pub fn new(size: u64) -> Self {
        let block_size = match size {
            ..=SINGLE_BLOCK => SINGLE_BLOCK,
            _ => size.div_ceil(MOST_BLOCKS).next_power_of_two().max(SMALLEST_BLOCK),
        };
        Self::with_block_size(size, block_size)
    }

    fn with_block_size(size: u64, block_size: u64) -> Self {
        let blocks = (0..size.div_ceil(block_size)).map(|_| Progress::Missing).collect();
        Self { size, block_size, blocks: Mutex::new(blocks) }
    }

    /// Gives the size of each block but the last, in bytes.
    pub fn block_size(&self) -> u64 {
        self.block_size
    }

    /// Gives the number of the file's blocks.
    pub fn block_count(&self) -> u64 {
        self.size.div_ceil(self.block_size)
    }

    /// Takes the bytes at `offset`, and gives the digests of the blocks that they complete, from
    /// the block of `offset` on. Bytes that leave a gap in their block leave that block missing.
    pub fn update(&self, mut offset: u64, mut bytes: &[u8]) -> Vec<BlockDigest> {
        let mut finished = Vec::new();
        while !bytes.is_empty() && offset < self.size {
            let index = offset / self.block_size;
            let block = self.block(index);
            let (now, later) = bytes.split_at(bytes.len().min((block.end() - offset) as usize));
            let hasher = match std::mem::take(&mut self.blocks()[index as usize]) {
                _ if offset == block.offset => Some(Box::new(hasher_at(offset))),
                Progress::Begun(hasher) if block.offset + hasher.count() == offset => Some(hasher),
                _ => None,
            };
            if let Some(mut hasher) = hasher {
                hasher.update(now);
                let progress = if hasher.count() == block.length {
                    let digest = finalize(&hasher, self.block_count() == 1);
                    finished.push(digest);
                    Progress::Finished(digest)
                } else {
                    Progress::Begun(hasher)
                };
                self.blocks()[index as usize] = progress;
            }
            offset += now.len() as u64;
            bytes = later;
        }
        finished
    }

    /// Counts as arrived each block of `file` that has its digest in `table`.
    pub fn adopt(&self, file: &File, table: &[BlockDigest]) {
        let mut buffer = Vec::new();
        for (index, expected) in (0..self.block_count()).zip(table) {
            let sole = self.block_count() == 1;
            if *expected != BlockDigest::default()
                && read_block(file, self.block(index), sole, &mut buffer).ok() == Some(*expected)
            {
                self.blocks()[index as usize] = Progress::Finished(*expected);
            }
        }
    }

    /// Counts the block at `index` as arrived, with the digest that its writer has found.
    #[doc(hidden)]
    pub fn accept(&self, index: u64, digest: BlockDigest) {
        if let Some(block) = self.blocks().get_mut(index as usize) {
            *block = Progress::Finished(digest);
        }
    }

    /// Gives the bytes that have yet to arrive.
    pub fn missing(&self) -> Vec<ByteRange> {
        ByteRange::merge((0..).zip(self.blocks().iter()).filter_map(|(index, progress)| {
            let block = self.block(index);
            match progress {
                Progress::Missing => Some(block),
                Progress::Begun(hasher) => {
                    Some(ByteRange::between(block.offset + hasher.count(), block.end()))
                }
                Progress::Finished(_) => None,
            }
        }))
    }

    /// Gives the digests, or `None` while bytes are missing.
    pub fn finish(&self) -> Option<Blocks> {
        let finished = |progress: &Progress| match progress {
            Progress::Finished(digest) => Some(*digest),
            _ => None,
        };
        let table: Vec<_> = self.blocks().iter().map(finished).collect::<Option<_>>()?;
        Some(match table[..] {
            [] => Blocks::undivided(0, Digest(blake3::hash(b"").into())),
            [sole] => Blocks::undivided(self.size, Digest(sole)),
            _ => {
                Blocks { size: self.size, block_size: self.block_size, digest: root(&table), table }
            }
        })
    }

    fn block(&self, index: u64) -> ByteRange {
        let start = index * self.block_size;
        ByteRange::between(start, self.size.min(start.saturating_add(self.block_size)))
    }

    fn blocks(&self) -> MutexGuard<'_, Vec<Progress>> {
        restage_base::lock(&self.blocks)
    }
}

/// What a file's content must be, block by block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Blocks {
    size: u64,
    block_size: u64,
    digest: Digest,
    /// It is empty if the file is one block.
    table: Vec<BlockDigest>,
}

impl Blocks {
    /// Describes a file of which only the whole digest is known.
    pub fn undivided(size: u64, digest: Digest) -> Self {
        Self { size, block_size: size.max(1), digest, table: Vec::new() }
    }

    /// Reads the first `size` bytes of `file`, and never past them.
    pub fn of_file(file: &File, size: u64) -> io::Result<Self> {
        let hasher = BlockHasher::new(size);
        read_range(file, ByteRange::between(0, size), &mut Vec::new(), |offset, bytes| {
            hasher.update(offset, bytes);
        })?;
        hasher.finish().ok_or_else(|| ErrorKind::UnexpectedEof.into())
    }

    /// Gives the digest of the whole file.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// Gives the file's size in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Gives the size of each block but the last, in bytes.
    pub fn block_size(&self) -> u64 {
        self.block_size
    }

    /// Gives the blocks that hold any byte of `range`.
    pub fn covering(&self, range: ByteRange) -> impl Iterator<Item = ByteRange> + use<> {
        let (size, step) = (self.size, self.block_size);
        (range.offset / step..range.end().min(size).div_ceil(step))
            .map(move |index| ByteRange::between(index * step, size.min((index + 1) * step)))
    }

    /// Gives the blocks of `file` that overlap `range` and are wrong, cut short or unreadable,
    /// merged. Fails only if `guard` does.
    pub fn find_damage(
        &self,
        file: &File,
        range: ByteRange,
        guard: &Guard,
    ) -> io::Result<Vec<ByteRange>> {
        let blocks: Vec<_> = self.covering(range).collect();
        let (mut damaged, mut buffer, is_sole) = (Vec::new(), Vec::new(), self.table.is_empty());
        // Small blocks are read many at a time, and one by one only if that fails.
        for group in blocks.chunks((READ_SIZE as u64 / self.block_size).max(1) as usize) {
            let span = ByteRange::between(group[0].offset, group[group.len() - 1].end());
            guard.check(span)?;
            let is_read = group.len() > 1 && read_range(file, span, &mut buffer, |_, _| ()).is_ok();
            for &block in group {
                let found = match is_read {
                    true => {
                        let bytes = &buffer[(block.offset - span.offset) as usize..]
                            [..block.length as usize];
                        Some(finalize(hasher_at(block.offset).update(bytes), is_sole))
                    }
                    false => read_block(file, block, is_sole, &mut buffer).ok(),
                };
                damaged.extend((found != Some(self.expected(block))).then_some(block));
            }
        }
        Ok(ByteRange::merge(damaged))
    }

    /// Gives the blocks that hold nothing but zeros, merged.
    pub fn zeros(&self) -> Vec<ByteRange> {
        let zeros = vec![0; READ_SIZE];
        let is_zero = |block: &ByteRange| {
            let mut hasher = hasher_at(block.offset);
            while hasher.count() < block.length {
                hasher.update(
                    &zeros[..(block.length - hasher.count()).min(READ_SIZE as u64) as usize],
                );
            }
            finalize(&hasher, self.table.is_empty()) == self.expected(*block)
        };
        ByteRange::merge(self.covering(ByteRange::between(0, self.size)).filter(is_zero))
    }

    fn expected(&self, block: ByteRange) -> BlockDigest {
        self.table.get((block.offset / self.block_size) as usize).copied().unwrap_or(self.digest.0)
    }

    /// Gives the stored form, or `None` if there is no table to store.
    pub(crate) fn encode(&self) -> Option<Vec<u8>> {
        let sizes = [self.size.to_le_bytes(), self.block_size.to_le_bytes()];
        (!self.table.is_empty())
            .then(|| [TABLE_MAGIC, sizes.as_flattened(), self.table.as_flattened()].concat())
    }

    /// Gives `None` unless `bytes` is the table of the file with this size and digest.
    pub(crate) fn decode(bytes: &[u8], size: u64, digest: Digest) -> Option<Self> {
        let bytes = bytes.strip_prefix(TABLE_MAGIC)?.strip_prefix(&size.to_le_bytes())?;
        let (block_size, table) = bytes.split_first_chunk()?;
        let block_size = u64::from_le_bytes(*block_size);
        let (table, []) = table.as_chunks() else { return None };
        let fits = block_size.is_power_of_two()
            && block_size >= blake3::CHUNK_LEN as u64
            && table.len() > 1
            && table.len() as u64 == size.div_ceil(block_size);
        (fits && root(table) == digest).then(|| Self {
            size,
            block_size,
            digest,
            table: table.into(),
        })
    }
}

/// BLAKE3 puts the largest power of two that leaves something over on the left.
fn children(blocks: &[BlockDigest]) -> [BlockDigest; 2] {
    let (left, right) = blocks.split_at(blocks.len().next_power_of_two() / 2);
    [left, right].map(|side| match side {
        [block] => *block,
        _ => {
            let [left, right] = children(side);
            merge_subtrees_non_root(&left, &right, Mode::Hash)
        }
    })
}

fn root(blocks: &[BlockDigest]) -> Digest {
    let [left, right] = children(blocks);
    Digest(merge_subtrees_root(&left, &right, Mode::Hash).into())
}

fn hasher_at(offset: u64) -> blake3::Hasher {
    let mut hasher = blake3::Hasher::new();
    hasher.set_input_offset(offset);
    hasher
}

/// A file's sole block is the root of its tree.
fn finalize(hasher: &blake3::Hasher, sole: bool) -> BlockDigest {
    if sole { hasher.finalize().into() } else { hasher.finalize_non_root() }
}

fn read_block(
    file: &File,
    block: ByteRange,
    sole: bool,
    buffer: &mut Vec<u8>,
) -> io::Result<BlockDigest> {
    let mut hasher = hasher_at(block.offset);
    read_range(file, block, buffer, |_, bytes| {
        hasher.update(bytes);
    })?;
    Ok(finalize(&hasher, sole))
}

/// Hands `range` of `file` to `consume` piece by piece, each with its offset.
pub fn read_range(
    file: &File,
    range: ByteRange,
    buffer: &mut Vec<u8>,
    mut consume: impl FnMut(u64, &[u8]),
) -> io::Result<()> {
    let Ok(()) = try_read_range(file, range, buffer, |offset, bytes| {
        consume(offset, bytes);
        Ok::<_, std::convert::Infallible>(())
    })?;
    Ok(())
}

/// Reads as [`read_range`] does, and stops when `consume` fails. The inner error is its own.
pub fn try_read_range<E>(
    file: &File,
    range: ByteRange,
    buffer: &mut Vec<u8>,
    mut consume: impl FnMut(u64, &[u8]) -> Result<(), E>,
) -> io::Result<Result<(), E>> {
    for offset in (range.offset..range.end()).step_by(READ_SIZE) {
        buffer.resize((range.end() - offset).min(READ_SIZE as u64) as usize, 0);
        file.read_exact_at(buffer, offset).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => io::Error::new(error.kind(), "it shrank while being read"),
            _ => error,
        })?;
        if let Err(error) = consume(offset, buffer) {
            return Ok(Err(error));
        }
    }
    Ok(Ok(()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn content(size: usize) -> Vec<u8> {
        (0..size).map(|index| (index % 251) as u8).collect()
    }

    fn blocks_of(bytes: &[u8], piece: usize) -> Blocks {
        let hasher = BlockHasher::with_block_size(bytes.len() as u64, 1024);
        for (index, bytes) in bytes.chunks(piece).enumerate() {
            hasher.update((index * piece) as u64, bytes);
        }
        hasher.finish().unwrap()
    }

    #[test]
    fn blocks_may_arrive_in_any_order() {
        let bytes = content(3000);
        let hasher = BlockHasher::with_block_size(3000, 1024);
        hasher.update(2048, &bytes[2048..]);
        hasher.update(0, &bytes[..1100]);
        assert_eq!(hasher.missing(), [ByteRange::between(1100, 2048)]);
        assert_eq!(hasher.finish(), None);
        hasher.update(1100, &bytes[1100..2048]);
        assert_eq!(hasher.finish(), Some(blocks_of(&bytes, 3000)));
    }

    #[test]
    fn only_blocks_that_reached_the_disk_are_adopted() {
        let mut bytes = content(3000);
        let table = blocks_of(&bytes, 3000).table;
        bytes[1500] ^= 1;
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(&bytes[..2900], 0).unwrap();
        let hasher = BlockHasher::with_block_size(3000, 1024);
        hasher.adopt(&file, &table);
        assert_eq!(hasher.missing(), [ByteRange::between(1024, 3000)]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn blocks_add_up_to_the_plain_hash(blocks in 0..20usize, rest in 0..3usize, piece in 1..5000usize) {
            let bytes = content(blocks * 1024 + rest * 511);
            prop_assert_eq!(blocks_of(&bytes, piece).digest.0, *blake3::hash(&bytes).as_bytes());
        }

        #[test]
        fn a_flipped_byte_is_traced_to_its_block(size in 1..9000usize, at: prop::sample::Index) {
            let mut bytes = content(size);
            let blocks = blocks_of(&bytes, 700);
            let at = at.index(size);
            bytes[at] ^= 1;
            let file = tempfile::tempfile().unwrap();
            file.write_all_at(&bytes, 0).unwrap();
            let start = at as u64 / 1024 * 1024;
            prop_assert_eq!(
                blocks.find_damage(&file, ByteRange::between(0, size as u64), &Guard::default()).unwrap(),
                [ByteRange::between(start, (size as u64).min(start + 1024))]
            );
        }

        #[test]
        fn a_damaged_table_is_not_used(at: prop::sample::Index) {
            let blocks = blocks_of(&content(5000), 5000);
            let mut table = blocks.encode().unwrap();
            prop_assert_eq!(Blocks::decode(&table, 5000, blocks.digest), Some(blocks.clone()));
            *at.get_mut(&mut table) ^= 4;
            prop_assert_eq!(Blocks::decode(&table, 5000, blocks.digest), None);
        }
    }
}
