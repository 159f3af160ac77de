//! Builds the `eeva` command and the SQLite extension for the wheel, since maturin builds one target.

use std::{env, error::Error, fs, path::PathBuf, process::Command};

const PROGRAMS: [&str; 2] = ["eeva", "libeeva_sqlite.so"];
const SOURCES: [&str; 5] = ["Cargo.toml", "Cargo.lock", "crates", "proto", "src"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=build.rs");
    if !cfg!(feature = "wheel") {
        return Ok(());
    }
    for path in SOURCES {
        println!("cargo::rerun-if-changed=../../{path}");
    }
    let out_dir = PathBuf::from(env::var("OUT_DIR")?);
    let target = env::var("TARGET")?;
    let profile = env::var("PROFILE")?;
    // The outer build has locked its own target directory.
    let target_dir = out_dir.join("target");
    let status = Command::new(env::var("CARGO")?)
        .args(["build", "--locked", "--package=eeva", "--package=eeva-sqlite", "--target", &target])
        .args((profile == "release").then_some("--release"))
        .arg("--target-dir")
        .arg(&target_dir)
        .status()?;
    if !status.success() {
        return Err("cannot build the eeva command and the SQLite extension".into());
    }
    fs::create_dir_all(out_dir.join("bin"))?;
    for name in PROGRAMS {
        fs::copy(
            target_dir.join(&target).join(&profile).join(name),
            out_dir.join("bin").join(name),
        )?;
    }
    Ok(())
}
