//! A file system in plain maps, and a description that both it and a volume can give of themselves.

use std::{
    collections::BTreeMap,
    hash::{DefaultHasher, Hash, Hasher},
    ops::Range,
    sync::Arc,
};

use eeva_volume::{Errno, FileResult, Kind, ROOT, RenameMode, Seek, Volume};

/// Contents are kept and compared in blocks of this size, leaving out those that are all zeros.
const BLOCK_BYTES: u64 = 4096;

pub type Name = Vec<u8>;

/// By path.
pub type Description = BTreeMap<Name, Described>;

#[derive(Debug, PartialEq)]
pub struct Described {
    inode: u64,
    kind: Kind,
    permissions: u16,
    links: u32,
    size: u64,
    block_hashes: BTreeMap<u64, u64>,
}

#[derive(Clone)]
pub struct File {
    pub kind: Kind,
    pub permissions: u16,
    pub size: u64,
    /// Each block with its hash.
    blocks: BTreeMap<u64, (Arc<[u8]>, u64)>,
    pub entries: BTreeMap<Name, u64>,
}

fn hash_unless_zeros(block: &[u8]) -> Option<u64> {
    let mut hasher = DefaultHasher::new();
    block.hash(&mut hasher);
    (block != [0; BLOCK_BYTES as usize]).then(|| hasher.finish())
}

impl File {
    pub fn new(kind: Kind, permissions: u16) -> Self {
        Self { kind, permissions, size: 0, blocks: BTreeMap::new(), entries: BTreeMap::new() }
    }

    pub fn read(&self, offset: u64, length: u64) -> Vec<u8> {
        let end = (offset + length).min(self.size).max(offset);
        let first = offset / BLOCK_BYTES;
        let blocks = Vec::from_iter((first..end.div_ceil(BLOCK_BYTES)).map(|at| self.block(at)));
        blocks.concat()[(offset % BLOCK_BYTES) as usize..][..(end - offset) as usize].to_vec()
    }

    pub fn write(&mut self, mut offset: u64, mut data: &[u8]) {
        while !data.is_empty() {
            let start = (offset % BLOCK_BYTES) as usize;
            let part = data.split_off(..data.len().min(BLOCK_BYTES as usize - start)).unwrap();
            let mut block = self.block(offset / BLOCK_BYTES);
            block[start..][..part.len()].copy_from_slice(part);
            self.set_block(offset / BLOCK_BYTES, block);
            offset += part.len() as u64;
            self.size = self.size.max(offset);
        }
    }

    pub fn zero(&mut self, range: Range<u64>) {
        for number in Vec::from_iter(self.blocks.keys().copied()) {
            let within = |offset: u64| offset.saturating_sub(number * BLOCK_BYTES).min(BLOCK_BYTES);
            let mut block = self.block(number);
            block[within(range.start) as usize..within(range.end) as usize].fill(0);
            self.set_block(number, block);
        }
    }

    fn block(&self, number: u64) -> Vec<u8> {
        self.blocks.get(&number).map_or(vec![0; BLOCK_BYTES as usize], |(block, _)| block.to_vec())
    }

    fn set_block(&mut self, number: u64, block: Vec<u8>) {
        match hash_unless_zeros(&block) {
            Some(hash) => self.blocks.insert(number, (block.into(), hash)),
            None => self.blocks.remove(&number),
        };
    }
}

/// Has every file that was ever created, by inode.
#[derive(Clone)]
pub struct Model(pub BTreeMap<u64, File>);

impl Model {
    pub fn new() -> Self {
        Self([(ROOT, File::new(Kind::Directory, 0o755))].into())
    }

    pub fn file(&mut self, inode: u64) -> &mut File {
        self.0.get_mut(&inode).unwrap()
    }

    pub fn find(&self, directory: u64, name: &Name) -> Option<u64> {
        self.0[&directory].entries.get(name).copied()
    }

    /// The inode of each path that begins at `inode`.
    pub fn paths(&self, inode: u64) -> BTreeMap<Name, u64> {
        let mut paths = BTreeMap::from([(Vec::new(), inode)]);
        for (name, child) in &self.0[&inode].entries {
            for (rest, inode) in self.paths(*child) {
                paths.insert([b"/", &name[..], &rest].concat(), inode);
            }
        }
        paths
    }

    pub fn remove(&mut self, directory: u64, name: &Name, as_directory: bool) -> FileResult<()> {
        self.check_removable(self.find(directory, name).ok_or(Errno::NOENT)?, as_directory)?;
        self.file(directory).entries.remove(name);
        Ok(())
    }

    pub fn rename(
        &mut self,
        from: (u64, &Name),
        to: (u64, &Name),
        mode: RenameMode,
    ) -> FileResult<()> {
        let moved = self.find(from.0, from.1).ok_or(Errno::NOENT)?;
        self.check_outside(to.0, moved)?;
        match (self.find(to.0, to.1), mode) {
            (None, RenameMode::Exchange) => return Err(Errno::NOENT),
            (Some(_), RenameMode::NoReplace) => return Err(Errno::EXIST),
            (Some(other), _) if other == moved => return Ok(()),
            (Some(other), RenameMode::Exchange) => {
                self.check_outside(from.0, other)?;
                self.file(from.0).entries.insert(from.1.clone(), other);
            }
            (other, _) => {
                if let Some(other) = other {
                    self.check_removable(other, self.0[&moved].kind == Kind::Directory)?;
                }
                self.file(from.0).entries.remove(from.1);
            }
        }
        self.file(to.0).entries.insert(to.1.clone(), moved);
        Ok(())
    }

    fn check_outside(&self, directory: u64, moved: u64) -> FileResult<()> {
        let is_inside = self.paths(moved).values().any(|inode| *inode == directory);
        if is_inside { Err(Errno::INVAL) } else { Ok(()) }
    }

    fn check_removable(&self, inode: u64, as_directory: bool) -> FileResult<()> {
        let file = &self.0[&inode];
        match (file.kind == Kind::Directory, as_directory) {
            (true, false) => Err(Errno::ISDIR),
            (false, true) => Err(Errno::NOTDIR),
            _ if !file.entries.is_empty() => Err(Errno::NOTEMPTY),
            _ => Ok(()),
        }
    }

    pub fn describe(&self) -> Description {
        let paths = self.paths(ROOT);
        let describe = |inode: u64| {
            let File { kind, permissions, size, ref blocks, ref entries } = self.0[&inode];
            let links = if kind == Kind::Directory {
                2 + entries.values().filter(|child| self.0[child].kind == kind).count()
            } else {
                paths.values().filter(|named| **named == inode).count()
            };
            let block_hashes = blocks.iter().map(|(number, (_, hash))| (*number, *hash)).collect();
            Described { inode, kind, permissions, links: links as u32, size, block_hashes }
        };
        paths.iter().map(|(path, inode)| (path.clone(), describe(*inode))).collect()
    }
}

pub async fn describe(volume: &Volume) -> Description {
    let mut description = Description::new();
    let mut pending = vec![(Name::new(), ROOT)];
    while let Some((path, inode)) = pending.pop() {
        let attributes = volume.attributes(inode).unwrap();
        let eeva_volume::Inode { kind, permissions, size, .. } = attributes.inode;
        if kind == Kind::Directory {
            let listed = volume.list(inode, 2, |entry| {
                pending.push(([&path, &b"/"[..], entry.name].concat(), entry.inode));
                true
            });
            listed.unwrap();
        }
        let block_hashes = block_hashes(volume, inode).await;
        let links = attributes.links;
        description.insert(path, Described { inode, kind, permissions, links, size, block_hashes });
    }
    description
}

/// Skips holes, so a wrong seek shows as missing data.
async fn block_hashes(volume: &Volume, inode: u64) -> BTreeMap<u64, u64> {
    let mut hashes = BTreeMap::new();
    let mut offset = 0;
    while let Ok(start) = volume.seek(inode, offset, Seek::Data) {
        offset = volume.seek(inode, start, Seek::Hole).unwrap();
        let mut data = volume.read(inode, start, (offset - start) as usize).await.unwrap();
        data.resize(data.len().next_multiple_of(BLOCK_BYTES as usize), 0);
        for (number, block) in (start / BLOCK_BYTES..).zip(data.chunks(BLOCK_BYTES as usize)) {
            hashes.extend(hash_unless_zeros(block).map(|hash| (number, hash)));
        }
    }
    hashes
}
