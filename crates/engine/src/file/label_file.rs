//! Reading and writing the label of a directory that has a remote.

use std::io::ErrorKind;

use eeva_disk::{ALIGNMENT, AlignedBuf, Disk, File, Persist};

use crate::{
    Result,
    error::{IoContext, refused},
    format::{DATA_FILE, LABEL_FILE, Label, UNFINISHED_LABEL_FILE},
};

const OFFSETS: [u64; 2] = [0, ALIGNMENT as u64];

pub(crate) struct LabelFile {
    file: File,
    label: Label,
    /// A copy that is known to match `label`.
    current: usize,
}

impl LabelFile {
    pub(crate) fn open(disk: &dyn Disk) -> Result<Option<Self>> {
        let file = match disk.open(LABEL_FILE) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => opened.or_could_not("open the directory's label")?,
        };
        let read = |copy: usize| {
            let mut block = AlignedBuf::zeroed(ALIGNMENT);
            file.read(OFFSETS[copy], &mut block).ok()?;
            Some((copy, Label::decode(&block)?))
        };
        match (0..2).filter_map(read).max_by_key(|(_, label)| label.generation) {
            Some((current, label)) => Ok(Some(Self { file, label, current })),
            None => refused(format!(
                "{LABEL_FILE} is damaged, or is a newer eeva's; move it and every other file but \
                 {DATA_FILE} out of the directory, and start with --remote"
            )),
        }
    }

    /// The file appears whole or not at all.
    pub(crate) fn create(disk: &dyn Disk, label: Label) -> Result<Self> {
        let create = || {
            let file = disk.create(UNFINISHED_LABEL_FILE)?;
            OFFSETS.iter().try_for_each(|at| file.write(*at, &label.encode(), Persist::Later))?;
            file.sync()?;
            disk.rename(UNFINISHED_LABEL_FILE, LABEL_FILE)?;
            disk.sync_directory().map(|()| file)
        };
        Ok(Self { file: create().or_could_not("label the directory")?, label, current: 0 })
    }

    pub(crate) fn get(&self) -> &Label {
        &self.label
    }

    /// Makes both copies durable, in an order in which a torn write leaves one intact.
    pub(crate) fn set(&mut self, label: Label) -> Result<()> {
        self.label = Label { generation: self.label.generation + 1, ..label };
        let block = self.label.encode();
        let write = |copy: usize| self.file.write(OFFSETS[copy], &block, Persist::Now);
        write(1 - self.current)
            .and_then(|()| write(self.current))
            .or_could_not("label the directory")
    }
}
