//! The gRPC contract of the eeva page server, generated from `page_service.proto`.
//!
//! Messages gain fields in later releases, so build them with `..Default::default()`.
//!
//! ```
//! use eeva_proto::ReadRequest;
//! use prost::Message;
//!
//! let request = ReadRequest { table: 1, pages: vec![0, 7], ..Default::default() };
//! assert_eq!(ReadRequest::decode(&request.encode_to_vec()[..])?, request);
//! # Ok::<(), prost::DecodeError>(())
//! ```

#![forbid(unsafe_code)]
#![allow(missing_docs)]

tonic::include_proto!("eeva.v1");

/// The encoded `FileDescriptorSet` of the contract, for gRPC reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The trailer in which a server repeats a call's status code. A status without it may be a proxy's.
pub const STATUS_TRAILER: &str = "eeva-status";

/// The trailer in which a server sends the [`Conflict`] of an aborted commit.
pub const CONFLICT_TRAILER: &str = "eeva-conflict-bin";

impl Conflict {
    /// Reads [`CONFLICT_TRAILER`]. `None` if it is absent or malformed.
    pub fn from_trailers(trailers: &tonic::metadata::MetadataMap) -> Option<Self> {
        prost::Message::decode(trailers.get_bin(CONFLICT_TRAILER)?.to_bytes().ok()?).ok()
    }
}

/// In the message of `RESOURCE_EXHAUSTED`, these words say that the server is only busy.
pub const MEMORY_BUDGET: &str = "memory budget";
