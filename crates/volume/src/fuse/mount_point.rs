//! Checking FUSE and the directory, before a mount fences anybody.

use std::{
    fs, io,
    path::{Path, PathBuf},
    process::Command,
};

use rustix::{
    fs::{Access, AtFlags, CWD, StatxFlags, access, statfs, statx},
    io::Errno,
    mount::{UnmountFlags, unmount},
    process::geteuid,
};

use crate::Error;

const DEVICE: &str = "/dev/fuse";
/// Mounts and unmounts for users other than root.
const HELPER: &str = "fusermount3";
const FUSE_SUPER_MAGIC: u64 = 0x6573_5546;

/// An empty directory, on a machine that has FUSE.
#[derive(Clone, Debug)]
pub struct MountPoint(PathBuf);

impl MountPoint {
    /// Creates the directory if it is missing, and unmounts what a killed mount has left there.
    pub fn prepare(path: &Path) -> Result<Self, Error> {
        check_fuse()?;
        if statfs(path).err() == Some(Errno::NOTCONN) {
            unmount_dead(path)?;
        }
        if is_mounted(path) {
            return unmountable(format!(
                "the directory is mounted already; unmount it first, with `{HELPER} -u`"
            ));
        }
        if !path.try_exists()? {
            fs::create_dir_all(path)?;
        }
        if fs::read_dir(path)?.next().is_some() {
            return unmountable("the directory is not empty, and a mount would hide its files");
        }
        access(path, Access::WRITE_OK).or_else(|error| match error {
            Errno::ROFS => Ok(()),
            _ => unmountable("you need permission to write to the directory"),
        })?;
        Ok(Self(path.canonicalize()?))
    }

    /// The directory's absolute path.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Identifies the file system that is there now, without a request to it.
    pub(super) fn device(&self) -> Option<(u32, u32)> {
        let found = statx(CWD, &self.0, AtFlags::STATX_DONT_SYNC, StatxFlags::empty()).ok()?;
        Some((found.stx_dev_major, found.stx_dev_minor))
    }
}

fn unmountable<T>(reason: impl Into<String>) -> Result<T, Error> {
    Err(Error::Unmountable(reason.into()))
}

fn check_fuse() -> Result<(), Error> {
    if let Err(error) = fs::File::options().read(true).write(true).open(DEVICE) {
        return unmountable(format!(
            "FUSE is not available ({DEVICE}: {error}); install the package fuse3, and run `modprobe \
             fuse`. A container needs `--device {DEVICE} --cap-add SYS_ADMIN`"
        ));
    }
    if !geteuid().is_root() && Command::new(HELPER).arg("-V").output().is_err() {
        return unmountable(format!(
            "a mount without root needs {HELPER}; install the package fuse3"
        ));
    }
    Ok(())
}

/// Whether the root of a FUSE file system is there. A volume that has failed answers with `EIO`.
fn is_mounted(path: &Path) -> bool {
    let is_fuse = |path: &Path| statfs(path).map(|found| found.f_type as u64 == FUSE_SUPER_MAGIC);
    match is_fuse(path) {
        Ok(true) => is_fuse(&path.join("..")) == Ok(false),
        outcome => outcome == Err(Errno::IO),
    }
}

fn unmount_dead(path: &Path) -> io::Result<()> {
    if unmount(path, UnmountFlags::DETACH).is_err() {
        Command::new(HELPER).args(["-u", "-z", "--"]).arg(path).output()?;
    }
    Ok(())
}
