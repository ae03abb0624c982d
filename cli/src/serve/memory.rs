//! The default for `--memory`: half of what the machine has, or of what the process's cgroup allows.

use std::fs;
use std::path::Path;

/// What is left at least for everything but media.
const OTHER_BYTES: u64 = 256 << 20;
const BYTES_MIN: u64 = 32 << 20;
/// For a system that does not say what it has.
const ASSUMED_BYTES: u64 = 2 << 30;

pub fn default_bytes() -> u64 {
    default_under(Path::new("/"))
}

fn default_under(root: &Path) -> u64 {
    let limits = machine_bytes(root).into_iter().chain(cgroup_limits(root));
    let bytes = limits.min().unwrap_or(ASSUMED_BYTES);
    (bytes / 2).min(bytes.saturating_sub(OTHER_BYTES)).max(BYTES_MIN)
}

fn machine_bytes(root: &Path) -> Option<u64> {
    let text = fs::read_to_string(root.join("proc/meminfo")).ok()?;
    let kib = text.lines().find_map(|line| line.strip_prefix("MemTotal:")?.split_whitespace().next())?;
    kib.parse::<u64>().ok()?.checked_mul(1024)
}

/// The limits of the process's cgroup and of those above it. In a container only the last few exist.
fn cgroup_limits(root: &Path) -> Vec<u64> {
    let (text, mut limits) =
        (fs::read_to_string(root.join("proc/self/cgroup")).unwrap_or_default(), Vec::new());
    for (controllers, group) in text.lines().filter_map(|line| line.split_once(':')?.1.split_once(':')) {
        let (mount, names): (_, &[_]) = match controllers {
            "" => ("sys/fs/cgroup", &["memory.max", "memory.high"]),
            _ if controllers.split(',').any(|name| name == "memory") => {
                ("sys/fs/cgroup/memory", &["memory.limit_in_bytes"])
            }
            _ => continue,
        };
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            let read = |name| fs::read_to_string(root.join(mount).join(group).join(name)).ok();
            limits.extend(names.iter().filter_map(|name| read(name)?.trim().parse::<u64>().ok()));
        }
    }
    limits
}

#[cfg(test)]
mod tests {
    use super::*;

    fn default_mib(files: &[(&str, &str)]) -> u64 {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in
            [("proc/meminfo", "MemTotal:       16777216 kB\nMemFree: 1 kB\n")].iter().chain(files)
        {
            fs::create_dir_all(root.path().join(name).parent().unwrap()).unwrap();
            fs::write(root.path().join(name), text).unwrap();
        }
        default_under(root.path()) >> 20
    }

    #[test]
    fn it_is_half_of_the_tightest_limit_of_the_machine_and_the_cgroups_above_the_process() {
        assert_eq!(default_mib(&[]), 8192);
        let service = ("proc/self/cgroup", "0::/system.slice/ropewalk.service\n");
        let own = "sys/fs/cgroup/system.slice/ropewalk.service/memory.max";
        assert_eq!(default_mib(&[service, (own, "max\n")]), 8192);
        assert_eq!(default_mib(&[service, (own, "4294967296\n")]), 2048);
        let above = ("sys/fs/cgroup/system.slice/memory.high", "2147483648\n");
        assert_eq!(default_mib(&[service, (own, "4294967296\n"), above]), 1024);
    }

    #[test]
    fn a_small_container_under_either_kind_of_cgroup_keeps_room_for_the_rest() {
        assert_eq!(
            default_mib(&[("proc/self/cgroup", "0::/\n"), ("sys/fs/cgroup/memory.max", "402653184")]),
            128
        );
        let old = ("proc/self/cgroup", "5:cpu,cpuacct:/docker/a\n4:memory:/docker/a\n");
        assert_eq!(default_mib(&[old, ("sys/fs/cgroup/memory/memory.limit_in_bytes", "134217728\n")]), 32);
    }
}
