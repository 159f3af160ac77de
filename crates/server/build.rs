//! Generates tonic's service again, with the codec that enforces the server's memory limits.

use std::{env, error::Error, fs};

use prost::Message;
use tonic_prost_build::FileDescriptorSet;

/// Served by `grpc::framing`.
const SERVED_WITHOUT_TONIC: [&str; 3] = ["Pipeline", "Scan", "Watch"];

fn main() -> Result<(), Box<dyn Error>> {
    let path = env::var("DEP_EEVA_PROTO_DESCRIPTORS")?;
    println!("cargo::rerun-if-changed={path}");
    let mut descriptors = FileDescriptorSet::decode(&fs::read(path)?[..])?;
    for service in descriptors.file.iter_mut().flat_map(|file| &mut file.service) {
        service.method.retain(|method| !SERVED_WITHOUT_TONIC.contains(&method.name()));
    }
    tonic_prost_build::configure()
        .build_client(false)
        .extern_path(".eeva.v1", "::eeva_proto")
        .codec_path("crate::grpc::LimitedCodec")
        .compile_fds(descriptors)?;
    Ok(())
}
