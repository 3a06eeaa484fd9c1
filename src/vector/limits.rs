//! The memory that a process can still take. Linux grants more than it has, and kills whoever uses it.
//!
//! The files are read here because each control group's limit has to be set against that same group's usage, which
//! `sysinfo` does not do. Swap does not count: a solver passes over all its vectors in every step.

use std::path::Path;

/// Where a version of control groups keeps its numbers.
struct CgroupLayout {
    mount: &'static str,
    limit: &'static str,
    usage: &'static str,
    /// The lines of `memory.stat` with the cache of files, which the kernel gives back.
    cache: [&'static str; 2],
}

const VERSION_1: CgroupLayout = CgroupLayout {
    mount: "sys/fs/cgroup/memory",
    limit: "memory.limit_in_bytes",
    usage: "memory.usage_in_bytes",
    cache: ["total_inactive_file", "total_active_file"],
};
const VERSION_2: CgroupLayout = CgroupLayout {
    mount: "sys/fs/cgroup",
    limit: "memory.max",
    usage: "memory.current",
    cache: ["inactive_file", "active_file"],
};

fn read(path: &Path) -> String {
    std::fs::read_to_string(path).unwrap_or_default()
}

/// The number that follows a `key` at the start of a line.
fn value_of(text: &str, key: &str) -> Option<u64> {
    let mut lines = text.lines().map(str::split_whitespace);
    lines.find_map(|mut words| (words.next() == Some(key)).then(|| words.next()?.parse().ok())?)
}

impl CgroupLayout {
    /// What is left in one group, if it has a limit.
    fn left_in(&self, group: &Path) -> Option<u64> {
        let [limit, usage] = [self.limit, self.usage].map(|name| read(&group.join(name)).trim().parse::<u64>().ok());
        let statistics = read(&group.join("memory.stat"));
        let cache = self.cache.iter().filter_map(|key| value_of(&statistics, key)).fold(0, u64::saturating_add);
        Some(limit?.saturating_sub(usage.unwrap_or(0).saturating_sub(cache)))
    }

    /// The least share that a process has of its own group, which is at `place`, and of those above it.
    fn share(&self, root: &Path, place: &str, processes: u64) -> Option<u64> {
        let groups = Path::new(place.trim_start_matches('/')).ancestors().map(|own| root.join(self.mount).join(own));
        let shares = groups.enumerate().filter_map(|(height, group)| {
            // A scheduler may give each rank a group of its own.
            let members = read(&group.join("cgroup.procs")).lines().count() as u64;
            Some(self.left_in(&group)? / if height == 0 && members > 0 { members.min(processes) } else { processes })
        });
        shares.min()
    }
}

/// For one of so many `processes` on the machine whose file system begins at `root`. Elsewhere than on Linux it is unlimited.
pub(super) fn available(root: &Path, processes: u64) -> u64 {
    let on_machine =
        value_of(&read(&root.join("proc/meminfo")), "MemAvailable:").map(|kb| kb.saturating_mul(1024) / processes);
    let groups = read(&root.join("proc/self/cgroup"));
    let in_groups = groups.lines().filter_map(|line| match line.splitn(3, ':').collect::<Vec<_>>()[..] {
        [_, "", place] => VERSION_2.share(root, place, processes),
        [_, kinds, place] if kinds.split(',').any(|kind| kind == "memory") => VERSION_1.share(root, place, processes),
        _ => None,
    });
    in_groups.chain(on_machine).min().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn available_with(files: &[(&str, &str)], processes: u64) -> u64 {
        let root = tempfile::tempdir().unwrap();
        let machine = ("proc/meminfo", "MemTotal: 9000 kB\nMemAvailable:    8000 kB\nSwapFree: 70000 kB\n");
        for (name, text) in files.iter().chain([&machine]) {
            let path = root.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        available(root.path(), processes)
    }

    #[test]
    fn the_machine_is_shared_and_its_swap_does_not_count() {
        assert_eq!([1, 4].map(|processes| available_with(&[], processes)), [8_192_000, 2_048_000]);
        assert_eq!(available(Path::new("/no/such/root"), 1), u64::MAX);
    }

    #[test]
    fn each_limit_is_set_against_its_own_group_and_shared_by_those_in_it() {
        let job = |leaf_limit: &'static str, members: &'static str| {
            [
                ("proc/self/cgroup", "0::/job/task\n"),
                ("sys/fs/cgroup/job/memory.max", "1000\n"),
                ("sys/fs/cgroup/job/memory.current", "700\n"),
                ("sys/fs/cgroup/job/memory.stat", "anon 600\ninactive_file 70\nactive_file 30\n"),
                ("sys/fs/cgroup/job/task/memory.max", leaf_limit),
                ("sys/fs/cgroup/job/task/memory.current", "20\n"),
                ("sys/fs/cgroup/job/task/cgroup.procs", members),
            ]
        };
        assert_eq!([1, 4].map(|processes| available_with(&job("max\n", "7\n"), processes)), [400, 100]);
        assert_eq!(["7\n", "7\n8\n9\n10\n11\n"].map(|members| available_with(&job("100\n", members), 4)), [80, 20]);
    }

    #[test]
    fn a_container_of_the_first_version_has_its_group_at_the_mount() {
        let files = [
            ("proc/self/cgroup", "5:cpu,cpuacct:/docker/a\n4:memory:/docker/a\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "1000\n"),
            ("sys/fs/cgroup/memory/memory.usage_in_bytes", "500\n"),
            ("sys/fs/cgroup/memory/memory.stat", "inactive_file 1\ntotal_inactive_file 100\n"),
        ];
        assert_eq!(available_with(&files, 2), 300);
    }
}
