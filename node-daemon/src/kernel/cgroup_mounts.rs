//! Finds the cgroup hierarchies of the cpu and memory controllers, on v1, v2 or a mix of them.

use std::ffi::CString;
use std::fs;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use nix::errno::Errno;

/// The controllers in use. On v2, `cpuacct` is a part of `cpu`.
pub(super) const CONTROLLERS: [&str; 3] = ["cpu", "cpuacct", "memory"];

/// The hierarchy of one controller.
#[derive(Clone, Debug)]
pub(super) struct Hierarchy {
    pub unified: bool,
    /// This process's cgroup, as `/proc/self/cgroup` gives it.
    pub own: PathBuf,
    mount: PathBuf,
    /// The cgroup that is mounted there.
    root: PathBuf,
    _private_mount: Option<Arc<OwnedFd>>,
}

impl Hierarchy {
    pub fn of(controller: &str) -> Result<Self> {
        let memberships = fs::read_to_string("/proc/self/cgroup").context("this kernel has no cgroups")?;
        let (controllers, own) = membership(&memberships, controller)
            .with_context(|| format!("this kernel has no {controller} cgroup controller"))?;
        let unified = controllers.is_empty();
        let at = |mount: &str, root: &str| Self {
            unified,
            own: own.into(),
            mount: mount.into(),
            root: root.into(),
            _private_mount: None,
        };
        let table = fs::read_to_string("/proc/self/mountinfo")?;
        let visible = mounts(&table, controller, unified).map(|(root, mount, _)| at(mount, root));
        if let Some(found) =
            visible.into_iter().find(|one| one.folder(&one.own).join("cgroup.procs").exists())
        {
            return Ok(found);
        }
        // `ip netns exec` and Mininet hide the mounts. A fresh mount of v2 would reset the options
        // of the whole machine's hierarchy, so they are copied from that of the first process.
        let first = fs::read_to_string("/proc/1/mountinfo").unwrap_or_default();
        let options = if unified {
            mounts(&first, controller, true).next().map_or("", |(_, _, options)| options)
        } else {
            controllers
        };
        let fd = mount_privately(if unified { "cgroup2" } else { "cgroup" }, options)
            .with_context(|| format!("the {controller} cgroup hierarchy is not mounted, and cannot be"))?;
        let found = at(&format!("/proc/self/fd/{}", fd.as_raw_fd()), "/");
        Ok(Self { _private_mount: Some(Arc::new(fd)), ..found })
    }

    /// The folder of a cgroup.
    pub fn folder(&self, cgroup: &Path) -> PathBuf {
        let cgroup = Path::new("/").join(cgroup);
        self.mount.join(cgroup.strip_prefix(&self.root).or(cgroup.strip_prefix("/")).unwrap_or(&cgroup))
    }
}

/// The controllers that share a hierarchy with `controller`, which are none on v2, and the cgroup in it.
fn membership<'a>(text: &'a str, controller: &str) -> Option<(&'a str, &'a str)> {
    let lines = || text.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
    lines()
        .find(|(list, _)| list.split(',').any(|name| name == controller))
        .or_else(|| lines().find(|(list, _)| list.is_empty()))
}

/// The root, the mount point and the options of each mount of a hierarchy.
fn mounts<'a>(
    table: &'a str,
    controller: &'a str,
    unified: bool,
) -> impl Iterator<Item = (&'a str, &'a str, &'a str)> {
    table.lines().filter_map(move |line| {
        let (mount, filesystem) = line.split_once(" - ")?;
        let (mut mount, mut filesystem) = (mount.split(' ').skip(3), filesystem.split(' '));
        let (kind, options) = (filesystem.next()?, filesystem.nth(1)?);
        let fits = if unified {
            kind == "cgroup2"
        } else {
            kind == "cgroup" && options.split(',').any(|name| name == controller)
        };
        fits.then_some((mount.next()?, mount.next()?, options))
    })
}

/// A mount that is attached nowhere, and ends with its descriptor.
fn mount_privately(kind: &str, options: &str) -> io::Result<OwnedFd> {
    const CLOSE_ON_EXEC: libc::c_uint = 1;
    const SET_FLAG: libc::c_uint = 0;
    const CREATE: libc::c_uint = 6;
    let own = |result: libc::c_long| {
        // SAFETY: the calls below give a new descriptor, which nothing else owns.
        Errno::result(result).map(|fd| unsafe { OwnedFd::from_raw_fd(fd as i32) })
    };
    let kind = CString::new(kind)?;
    // SAFETY: `kind` is a C string that outlives the call.
    let context = own(unsafe { libc::syscall(libc::SYS_fsopen, kind.as_ptr(), CLOSE_ON_EXEC) })?;
    let configure = |command: libc::c_uint, key: Option<&CString>| {
        let (key, no_value) = (key.map_or(std::ptr::null(), |key| key.as_ptr()), std::ptr::null::<u8>());
        // SAFETY: `key` is null or a C string that outlives the call, and neither command takes a value.
        Errno::result(unsafe {
            libc::syscall(libc::SYS_fsconfig, context.as_raw_fd(), command, key, no_value, 0)
        })
    };
    for option in options.split(',').filter(|option| !matches!(*option, "" | "rw" | "ro" | "seclabel")) {
        configure(SET_FLAG, Some(&CString::new(option)?))?;
    }
    configure(CREATE, None)?;
    // SAFETY: the call takes only numbers.
    Ok(own(unsafe { libc::syscall(libc::SYS_fsmount, context.as_raw_fd(), CLOSE_ON_EXEC, 0) })?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_controller_is_found_on_v1_on_v2_and_on_a_mix() {
        let mixed = "3:cpuset:/x\n2:cpu,cpuacct:/a:b\n0::/user.slice\n";
        assert_eq!(membership(mixed, "cpu"), Some(("cpu,cpuacct", "/a:b")));
        assert_eq!(membership(mixed, "memory"), Some(("", "/user.slice")));
        assert_eq!(membership("3:cpuset:/x\n", "cpu"), None);

        let table = "30 25 0:26 / /sys/fs/cgroup/unified rw shared:5 - cgroup2 cgroup2 rw,nsdelegate\n\
                     31 25 0:27 / /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n\
                     32 25 0:28 /box /sys/fs/cgroup/cpu,cpuacct rw shared:7 - cgroup cgroup rw,cpu,cpuacct\n";
        assert_eq!(
            mounts(table, "cpu", false).collect::<Vec<_>>(),
            [("/box", "/sys/fs/cgroup/cpu,cpuacct", "rw,cpu,cpuacct")]
        );
        assert_eq!(
            mounts(table, "memory", true).collect::<Vec<_>>(),
            [("/", "/sys/fs/cgroup/unified", "rw,nsdelegate")]
        );
    }
}
