//! What Linux tells about this process. On other systems each figure is `None`.

use std::path::{Path, PathBuf};

/// Returns the number after `name` in one of the kernel's files.
fn figure(path: impl AsRef<Path>, name: &str) -> Option<u64> {
    let text = std::fs::read_to_string(path).ok()?;
    let rest = text.lines().find_map(|line| line.strip_prefix(name))?;
    rest.split_whitespace().next()?.parse().ok()
}

/// Returns the resident memory in bytes.
pub(crate) fn own_memory() -> Option<u64> {
    figure("/proc/self/status", "VmRSS:").map(|kib| kib << 10)
}

/// Returns the memory that the process may have: the lowest limit of its control group and of
/// those above it, or else the machine's memory.
pub(crate) fn available_memory() -> Option<u64> {
    let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limits = memory_limit_files(&groups)
        .into_iter()
        .filter_map(|path| figure(path, ""));
    let machine = figure("/proc/meminfo", "MemTotal:").map(|kib| kib << 10);
    limits.chain(machine).min()
}

/// Returns the files that may limit memory, given the text of `/proc/self/cgroup`.
fn memory_limit_files(groups: &str) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for line in groups.lines() {
        let fields: Vec<_> = line.splitn(3, ':').collect();
        let (root, file, group) = match fields[..] {
            [_, "", group] => ("/sys/fs/cgroup", "memory.max", group),
            [_, controllers, group] if controllers.split(',').any(|name| name == "memory") => {
                ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group)
            }
            _ => continue,
        };
        for folder in Path::new(group.trim_start_matches('/')).ancestors() {
            files.push(Path::new(root).join(folder).join(file));
        }
    }
    files
}

/// Returns the user and system time so far.
pub(crate) fn cpu_seconds() -> Option<f64> {
    const TICKS_PER_SECOND: f64 = 100.0;
    let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
    // The program's name stands in brackets, and may hold spaces.
    let (_, after_name) = stat.rsplit_once(')')?;
    let times = after_name.split_whitespace().skip(11).take(2);
    times
        .map(|ticks| Some(ticks.parse::<f64>().ok()? / TICKS_PER_SECOND))
        .sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_own_group_and_all_above_it_may_limit_memory() {
        let files =
            memory_limit_files("3:cpu:/other\n2:memory:/\n0::/system.slice/baton.service\n");
        let want = [
            "/sys/fs/cgroup/memory/memory.limit_in_bytes",
            "/sys/fs/cgroup/system.slice/baton.service/memory.max",
            "/sys/fs/cgroup/system.slice/memory.max",
            "/sys/fs/cgroup/memory.max",
        ];
        assert_eq!(files, want.map(PathBuf::from));
    }
}
