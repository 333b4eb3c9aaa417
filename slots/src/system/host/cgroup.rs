//! The control groups of this process, in either version.

use std::fs;
use std::path::{Path, PathBuf};

pub(super) fn read(path: impl AsRef<Path>) -> Option<String> {
    fs::read_to_string(path).ok()
}

/// The number that follows `name` at the start of a line.
pub(super) fn field(text: &str, name: &str) -> Option<f64> {
    let mut lines = text.lines().map(str::split_whitespace);
    lines.find_map(|mut words| (words.next() == Some(name)).then(|| words.next()?.parse().ok())?)
}

fn number(folder: &Path, file: &str) -> Option<f64> {
    read(folder.join(file))?.trim().parse().ok()
}

/// The process's group for one controller, then the groups above it, whose limits hold too.
#[derive(Debug)]
struct Hierarchy {
    folders: Vec<PathBuf>,
    is_v2: bool,
}

impl Hierarchy {
    /// A version 1 controller comes first, since a mixed system's version 2 tree does not have it.
    fn find(root: &Path, controller: &str) -> Option<Self> {
        let (groups, mounts) =
            (read(root.join("proc/self/cgroup"))?, read(root.join("proc/self/mountinfo"))?);
        let lists = |list: &str| list.split(',').any(|item| item == controller);
        [false, true].into_iter().find_map(|is_v2| {
            let group = groups.lines().find_map(|line| {
                let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
                (if is_v2 { controllers.is_empty() } else { lists(controllers) }).then_some(Path::new(path))
            })?;
            let (shown, mount_point) = mounts.lines().find_map(|line| {
                let (mount, file_system) = line.split_once(" - ")?;
                let ours = match file_system.split(' ').collect::<Vec<_>>()[..] {
                    ["cgroup2", ..] => is_v2,
                    ["cgroup", _, options] => !is_v2 && lists(options),
                    _ => false,
                };
                let mut words = mount.split(' ').skip(3).filter(|_| ours);
                Some((words.next()?, root.join(words.next()?.trim_start_matches('/'))))
            })?;
            // A container's mount shows only its own part of the tree.
            let own = mount_point.join(group.strip_prefix(shown).unwrap_or(Path::new("")));
            let visible = own.ancestors().take_while(|folder| folder.starts_with(&mount_point));
            Some(Self {
                folders: visible.filter(|folder| folder.is_dir()).map(Path::to_owned).collect(),
                is_v2,
            })
        })
    }

    /// The level with the lowest limit, and that limit.
    fn tightest(&self, limit_of: impl Fn(&Path) -> Option<f64>) -> Option<(usize, f64)> {
        let limits =
            self.folders.iter().enumerate().filter_map(|(level, folder)| Some((level, limit_of(folder)?)));
        limits.filter(|(_, limit)| *limit > 0.0).min_by(|a, b| a.1.total_cmp(&b.1))
    }
}

/// Limits are read on each sample, since they can be changed while a container runs.
#[derive(Debug)]
pub(super) struct Cgroups {
    quota: Option<Hierarchy>,
    usage: Option<Hierarchy>,
    memory: Option<Hierarchy>,
}

impl Cgroups {
    pub(super) fn find(root: &Path) -> Self {
        let find = |controller| Hierarchy::find(root, controller);
        Self { quota: find("cpu"), usage: find("cpuacct"), memory: find("memory") }
    }

    /// The CPU seconds used so far, and the quota in cores if there is one.
    pub(super) fn cpu(&self) -> Option<(f64, Option<f64>)> {
        let quota = self.quota.as_ref().and_then(|hierarchy| {
            hierarchy.tightest(|folder| {
                if !hierarchy.is_v2 {
                    return Some(number(folder, "cpu.cfs_quota_us")? / number(folder, "cpu.cfs_period_us")?);
                }
                let max = read(folder.join("cpu.max"))?;
                let (quota, period) = max.trim().split_once(' ')?;
                Some(quota.parse::<f64>().ok()? / period.parse::<f64>().ok()?)
            })
        });
        let usage = self.usage.as_ref()?;
        let folder = usage.folders.get(quota.map_or(0, |(level, _)| level))?;
        let seconds = match usage.is_v2 {
            true => field(&read(folder.join("cpu.stat"))?, "usage_usec")? / 1e6,
            false => number(folder, "cpuacct.usage")? / 1e9,
        };
        Some((seconds, quota.map(|(_, cores)| cores)))
    }

    /// For each level that has a limit: the bytes in use, without file pages that the kernel can drop, and that limit.
    pub(super) fn memory(&self) -> impl Iterator<Item = (f64, f64)> {
        let is_v2 = self.memory.as_ref().is_some_and(|lineage| lineage.is_v2);
        self.memory.iter().flat_map(|lineage| &lineage.folders).filter_map(move |folder| {
            let stat = read(folder.join("memory.stat")).unwrap_or_default();
            // The kernel throttles a group at `memory.high`. Version 1 tells of limits that the mount does not show.
            let (limits, usage, droppable) = match is_v2 {
                true => (
                    ["memory.max", "memory.high"].map(|file| number(folder, file)),
                    "memory.current",
                    "inactive_file",
                ),
                false => (
                    [number(folder, "memory.limit_in_bytes"), field(&stat, "hierarchical_memory_limit")],
                    "memory.usage_in_bytes",
                    "total_inactive_file",
                ),
            };
            let limit = limits.into_iter().flatten().filter(|limit| *limit > 0.0).reduce(f64::min)?;
            Some((number(folder, usage)? - field(&stat, droppable).unwrap_or(0.0), limit))
        })
    }
}
