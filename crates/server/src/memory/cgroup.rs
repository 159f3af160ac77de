//! Fits the server into the memory limit of its cgroup.
//!
//! The pool is touched only as it fills, so an oversized pool would start well and be killed later.

use std::{fs, path::Path};

use eeva_engine::Options;
use procfs_core::{FromBufRead, ProcessCGroups, process::MountInfo};

use crate::{Config, Error};

/// The cgroup's limit less the pool and the message budget, if there is a limit. Blocks.
pub fn spare_memory(config: &Config) -> Option<u64> {
    own_limit().map(|limit| spare(limit, config))
}

fn own_limit() -> Option<u64> {
    find(|path| fs::read_to_string(path).ok())
}

fn spare(limit: u64, config: &Config) -> u64 {
    limit.saturating_sub(config.store.pool_bytes).saturating_sub(config.message_memory_bytes)
}

/// The store's options, reduced to fit the limit. Blocks.
pub(crate) fn fit(config: &Config) -> Result<Options, Error> {
    match own_limit() {
        Some(limit) => fit_to(limit, config),
        None => Ok(config.store.clone()),
    }
}

fn fit_to(limit: u64, config: &Config) -> Result<Options, Error> {
    let pool = config.store.pool_bytes;
    let pool_mib = pool >> 20;
    let limit_mib = limit >> 20;
    if pool >= limit {
        return Err(Error::Config(format!(
            "the pool of {pool_mib} MiB does not fit this cgroup's memory limit of {limit_mib} MiB; \
             lower --pool-size, or raise the limit"
        )));
    }
    if pool.saturating_add(config.message_memory_bytes) > limit {
        tracing::warn!(
            "the pool of {pool_mib} MiB and --message-memory together pass this cgroup's memory \
             limit of {limit_mib} MiB, so the kernel may kill the server under load"
        );
    }
    let mut options = config.store.clone();
    // The other half is for the page map and the allocator.
    options.transfer_bytes = options.transfer_bytes.min(spare(limit, config) / 2);
    Ok(options)
}

/// The lowest limit of the process's cgroup and its ancestors, in cgroups v1 or v2.
fn find(read: impl Fn(&Path) -> Option<String>) -> Option<u64> {
    let groups = read("/proc/self/cgroup".as_ref())?;
    let ProcessCGroups(groups) = ProcessCGroups::from_buf_read(groups.as_bytes()).ok()?;
    let mounts = read("/proc/self/mountinfo".as_ref())?;
    let v1_group = groups.iter().find(|group| group.controllers.contains(&"memory".into()));
    let v2_group = groups.iter().find(|group| group.controllers.is_empty());
    let limit_in = |mount: MountInfo| {
        let (group, file) = match mount.fs_type.as_str() {
            "cgroup2" => (v2_group?, "memory.max"),
            "cgroup" if mount.super_options.contains_key("memory") => {
                (v1_group?, "memory.limit_in_bytes")
            }
            _ => return None,
        };
        // A container mounts only its own part of the tree.
        let visible = Path::new(&group.pathname).strip_prefix(&mount.root).ok()?;
        let limit_of = |group| read(&mount.mount_point.join(group).join(file))?.trim().parse().ok();
        visible.ancestors().filter_map(limit_of).min()
    };
    // Line by line, so that a mount that can't be parsed does not hide the limit.
    mounts.lines().filter_map(|line| limit_in(MountInfo::from_line(line).ok()?)).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_limit_shrinks_the_objects_of_a_remote() {
        let object_mib = |limit_mib: u64| {
            fit_to(limit_mib << 20, &Config::new(""))
                .map(|options| options.object_bytes() >> 20)
                .ok()
        };
        assert_eq!([4096, 832, 300, 256].map(object_mib), [Some(32), Some(16), Some(4), None]);
    }

    fn limit(group: &str, mount: &str, files: &[(&str, &str)]) -> Option<u64> {
        let known = [("/proc/self/cgroup", group), ("/proc/self/mountinfo", mount)];
        let all = || known.iter().chain(files);
        find(|path| all().find(|file| Path::new(file.0) == path).map(|file| file.1.to_owned()))
    }

    #[test]
    fn the_lowest_limit_above_the_process_counts() {
        let mount =
            "1 0 8:1 / / rw - ext4 /dev/sda rw\n30 1 0:26 / /cg rw shared:4 - cgroup2 cgroup2 rw\n";
        let files = [
            ("/cg/a/b/c/memory.max", "max\n"),
            ("/cg/a/b/memory.max", "900\n"),
            ("/cg/a/memory.max", "500\n"),
            ("/cg/other/memory.max", "7\n"),
        ];
        assert_eq!(limit("0::/a/b/c\n", mount, &files), Some(500));
        assert_eq!(limit("0::/\n", mount, &files), None);
        assert_eq!(limit("0::/\n", mount, &[("/cg/memory.max", "64\n")]), Some(64));
    }

    #[test]
    fn version_1_in_a_container_is_understood() {
        let mount = "9 1 0:3 /docker/x /cg/memory ro - cgroup cgroup rw,memory\n";
        let files = [("/cg/memory/memory.limit_in_bytes", "300\n")];
        assert_eq!(limit("5:cpu,cpuacct:/\n4:memory:/docker/x\n0::/\n", mount, &files), Some(300));
    }
}
