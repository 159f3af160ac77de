//! The scrub's position and findings, saved for the next start.

use bytes::{Buf, BufMut};

use super::{
    change::{get_image_ref, put_image_ref},
    hint,
    superblock::StoreId,
};
use crate::{
    TableId,
    map::{ImageCursor, ImageRef},
};

const MAGIC: [u8; 8] = *b"eevascr1";

#[derive(Default, PartialEq)]
pub(crate) struct ScrubState {
    pub(crate) cursor: ImageCursor,
    pub(crate) damaged: Vec<ImageRef>,
}

impl ScrubState {
    pub(crate) fn encode(&self, store_id: &StoreId) -> Vec<u8> {
        let mut body = Vec::new();
        body.put_u32_le(self.cursor.family.0);
        body.put_u64_le(self.cursor.page);
        for image in &self.damaged {
            body.put_u32_le(image.family.0);
            put_image_ref(&mut body, image.page, image.entry);
        }
        hint::encode(&MAGIC, store_id, &body)
    }

    /// `None` if the bytes are damaged, or of another store.
    pub(crate) fn decode(bytes: &[u8], store_id: &StoreId) -> Option<Self> {
        let mut body = hint::decode(&MAGIC, store_id, bytes)?;
        let family = TableId(body.try_get_u32_le().ok()?);
        let cursor = ImageCursor { family, page: body.try_get_u64_le().ok()? };
        let mut damaged = Vec::new();
        while !body.is_empty() {
            let family = TableId(body.try_get_u32_le().ok()?);
            let (page, entry) = get_image_ref(&mut body).ok()?;
            damaged.push(ImageRef { family, page, entry });
        }
        Some(Self { cursor, damaged })
    }
}
