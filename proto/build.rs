//! Compiles the contract with protox, so that no system `protoc` is needed.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=page_service.proto");
    let descriptors = protox::compile(["page_service.proto"], ["."])?;
    let out_dir = PathBuf::from(env::var("OUT_DIR")?);
    let encoded = out_dir.join("descriptors.bin");
    fs::write(&encoded, descriptors.encode_to_vec())?;
    println!("cargo::metadata=descriptors={}", encoded.display());
    tonic_prost_build::configure()
        .bytes(".")
        .generate_default_stubs(true)
        .compile_fds(descriptors)?;
    Ok(())
}
