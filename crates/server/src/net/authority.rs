//! Lets gRPC's C library, and so the Python and Ruby clients, call over a Unix socket.
//!
//! That library sends the socket's path, percent-encoded, as `:authority`. h2 takes the value for a
//! malformed host and resets the stream. The server has no use for the value, so its punctuation is
//! overwritten before h2 sees it. The length is unchanged, which keeps both HPACK tables in step.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncRead, ReadBuf};

const PREFACE_BYTES: usize = 24;
const FRAME_HEAD_BYTES: usize = 9;
const HEADERS: u8 = 1;
const CONTINUATION: u8 = 9;
/// The library spells the name out after its length, and compresses neither name nor value.
const NAME: &[u8] = b"\x0a:authority";
/// A length's first byte has this value if more follow, and a higher one if the text is compressed.
const LONG: u8 = 0x7f;

pub(super) struct AuthoritySanitizer<R> {
    reader: R,
    /// What has arrived of the next frame's head.
    head: Vec<u8>,
    payload_left: usize,
    /// `None` in a frame that holds no headers.
    field: Option<Field>,
}

impl<R: AsyncRead + Unpin> AsyncRead for AuthoritySanitizer<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.reader).poll_read(context, buffer))?;
        self.sanitize(&mut buffer.filled_mut()[before..]);
        Poll::Ready(Ok(()))
    }
}

/// How far into an `:authority` field the next byte is. In `LongLength`, seven more bits of the
/// length follow, to be shifted by `shift`.
#[derive(Clone, Copy)]
enum Field {
    Name { matched: usize },
    Length,
    LongLength { so_far: usize, shift: u32 },
    Value { left: usize },
}

impl<R> AuthoritySanitizer<R> {
    pub(super) fn new(reader: R) -> Self {
        Self { reader, head: Vec::new(), payload_left: PREFACE_BYTES, field: None }
    }

    fn sanitize(&mut self, mut bytes: &mut [u8]) {
        while !bytes.is_empty() {
            let (payload, rest) = bytes.split_at_mut(self.payload_left.min(bytes.len()));
            self.payload_left -= payload.len();
            if let Some(field) = &mut self.field {
                for byte in payload {
                    *field = field.after(byte);
                }
            }
            let (head, rest) =
                rest.split_at_mut((FRAME_HEAD_BYTES - self.head.len()).min(rest.len()));
            self.head.extend_from_slice(head);
            if let [a, b, c, kind, _, _, _, _, _] = self.head[..] {
                self.payload_left = u32::from_be_bytes([0, a, b, c]) as usize;
                self.field = matches!(kind, HEADERS | CONTINUATION).then_some(Field::ELSEWHERE);
                self.head.clear();
            }
            bytes = rest;
        }
    }
}

impl Field {
    const ELSEWHERE: Self = Self::Name { matched: 0 };

    fn after(self, byte: &mut u8) -> Self {
        match self {
            Self::Name { matched } if *byte != NAME[matched] => {
                Self::Name { matched: (*byte == NAME[0]).into() }
            }
            Self::Name { matched } if matched + 1 < NAME.len() => {
                Self::Name { matched: matched + 1 }
            }
            Self::Name { .. } => Self::Length,
            Self::Length if (1..LONG).contains(byte) => Self::Value { left: (*byte).into() },
            Self::Length if *byte == LONG => Self::LongLength { so_far: LONG.into(), shift: 0 },
            Self::LongLength { so_far, shift: shift @ (0 | 7) } => {
                let so_far = so_far + (usize::from(*byte & LONG) << shift);
                if *byte > LONG {
                    Self::LongLength { so_far, shift: shift + 7 }
                } else {
                    Self::Value { left: so_far }
                }
            }
            Self::Length | Self::LongLength { .. } => Self::ELSEWHERE,
            Self::Value { left } => {
                if !byte.is_ascii_alphanumeric() {
                    *byte = b'-';
                }
                if left > 1 { Self::Value { left: left - 1 } } else { Self::ELSEWHERE }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The same field in a DATA frame, and in a HEADERS frame.
    fn stream(data: &str, header: &str) -> Vec<u8> {
        let frame = |kind, value: &str| {
            let len = value.len() as u8;
            let len = if len < LONG { vec![len] } else { vec![LONG, len - LONG] };
            let payload = [b"\x83@", NAME, &len, value.as_bytes(), b"\x86%"].concat();
            [&[0, 0, payload.len() as u8, kind, 4, 0, 0, 0, 1], &payload[..]].concat()
        };
        [vec![b'P'; PREFACE_BYTES], frame(0, data), frame(HEADERS, header)].concat()
    }

    #[test]
    fn only_the_authority_changes_however_the_bytes_arrive() {
        for repeats in [1, 30] {
            let sent = "a%2Fb".repeat(repeats);
            let sanitized = "a-2Fb".repeat(repeats);
            for piece in 1..40 {
                let mut bytes = stream(&sent, &sent);
                let mut sanitizer = AuthoritySanitizer::new(());
                for piece in bytes.chunks_mut(piece) {
                    sanitizer.sanitize(piece);
                }
                assert_eq!(bytes, stream(&sent, &sanitized));
            }
        }
    }
}
