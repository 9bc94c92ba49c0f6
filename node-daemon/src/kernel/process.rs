//! Starts processes that outlive the daemon, and follows them by descriptor.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, setns, unshare};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::process::Command;

use super::cgroup::Cgroup;
use super::namespace::Namespace;

/// Where system programs are, also when `PATH` leaves them out.
pub const SYSTEM_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

pub fn find_program(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain(std::env::split_paths(SYSTEM_PATH));
    folders.filter(|folder| folder.is_absolute()).map(|folder| folder.join(name)).find(|path| path.is_file())
}

/// This program again, as the helper called `name`. It works even if the file has been replaced since.
pub fn helper(name: &str, folder: &Path) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0(name).arg(folder);
    command
}

/// A process, held so that its id cannot come to mean another.
#[derive(Debug)]
pub struct Process {
    pub id: u32,
    fd: OwnedFd,
}

impl Process {
    pub fn open(id: u32) -> io::Result<Self> {
        // SAFETY: the call takes only numbers.
        let fd = Errno::result(unsafe { libc::syscall(libc::SYS_pidfd_open, id, 0) })?;
        // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
        Ok(Self { id, fd: unsafe { OwnedFd::from_raw_fd(fd as i32) } })
    }

    /// The one that has locked `file` with [`lock`].
    pub fn holding(file: &Path) -> Option<Self> {
        let holder = || {
            let mut lock = whole_file();
            fcntl(File::open(file).ok()?, FcntlArg::F_GETLK(&mut lock)).ok()?;
            u32::try_from(lock.l_pid).ok().filter(|_| i32::from(lock.l_type) != libc::F_UNLCK)
        };
        Self::open(holder()?).ok().filter(|process| holder() == Some(process.id))
    }

    pub fn kill(&self) {
        // SAFETY: the descriptor is open, and the signal information may be null.
        unsafe {
            libc::syscall(
                libc::SYS_pidfd_send_signal,
                self.fd.as_raw_fd(),
                libc::SIGKILL,
                std::ptr::null::<u8>(),
                0,
            )
        };
    }

    pub fn has_ended(&self) -> bool {
        use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
        use std::os::fd::AsFd;
        poll(&mut [PollFd::new(self.fd.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO)
            .is_ok_and(|ready| ready > 0)
    }

    pub async fn ended(&self) -> io::Result<()> {
        let fd = self.fd.try_clone()?;
        // SAFETY: the registration owns the descriptor, so it stays open and the same throughout.
        unsafe { AsyncFd::register_with_interest(fd, Interest::READABLE) }?.readable().await.map(drop)
    }
}

fn whole_file() -> libc::flock {
    // SAFETY: the struct is plain numbers, and zeros mean from the start to the end.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = libc::F_WRLCK as _;
    lock
}

/// Locks `file` until this process ends, in the way that lets others ask who holds it.
pub fn lock(file: &File) -> io::Result<()> {
    Ok(fcntl(file, FcntlArg::F_SETLK(&whole_file())).map(drop)?)
}

/// The network namespace for a new process.
pub enum Home {
    Fresh,
    /// Owned by a new user namespace, so that capabilities can be given in it and nowhere else.
    FreshWithOwner,
    Existing(Namespace),
}

/// Makes `command` start in a session of its own and in `home`.
pub fn detach(command: &mut Command, home: Home) {
    let prepare = move || {
        nix::unistd::setsid()?;
        Ok(match &home {
            Home::Fresh => unshare(CloneFlags::CLONE_NEWNET),
            Home::FreshWithOwner => unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNET),
            Home::Existing(namespace) => setns(namespace, CloneFlags::CLONE_NEWNET),
        }?)
    };
    // SAFETY: between fork and exec this only makes system calls, and does not allocate.
    unsafe { command.current_dir("/").pre_exec(prepare) };
}

/// Makes `command` start in `cgroup` and `namespace`, with no capabilities but those in the mask
/// `kept`. With `as_owner` it joins the namespace's user namespace, where alone they then count.
pub fn confine(
    command: &mut Command,
    cgroup: &Cgroup,
    namespace: &Namespace,
    as_owner: bool,
    kept: u64,
) -> io::Result<()> {
    let entrances = cgroup.entrances()?;
    let owner = as_owner.then(|| namespace.owner()).transpose()?;
    detach(command, Home::Existing(namespace.clone()));
    let prepare = move || {
        for mut entrance in &entrances {
            entrance.write_all(b"0")?;
        }
        show_own_links_in_sysfs()?;
        if let Some(owner) = &owner {
            setns(owner, CloneFlags::CLONE_NEWUSER)?;
        }
        // At exec, root gets exactly the bounding set. Numbers that this kernel lacks are refused, harmlessly.
        for capability in (0..64_u64).filter(|number| kept & (1 << number) == 0) {
            // SAFETY: the call takes only numbers.
            match Errno::result(unsafe { libc::prctl(libc::PR_CAPBSET_DROP, capability, 0, 0, 0) }) {
                Ok(_) | Err(Errno::EINVAL) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(nix::sys::prctl::set_no_new_privs()?)
    };
    // SAFETY: between fork and exec this only makes system calls, and does not allocate.
    unsafe { command.pre_exec(prepare) };
    Ok(())
}

/// `/sys/class/net` shows the namespace of whoever mounted it, and programs look for their ports there.
fn show_own_links_in_sysfs() -> io::Result<()> {
    let none = None::<&std::ffi::CStr>;
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(none, c"/", none, MsFlags::MS_REC | MsFlags::MS_SLAVE, none)?;
    let _ = umount2(c"/sys", MntFlags::MNT_DETACH);
    Ok(mount(Some(c"sysfs"), c"/sys", Some(c"sysfs"), MsFlags::MS_RDONLY, none)?)
}

/// Gives the new user namespace of process `id` the same users and groups as this one.
pub fn mirror_ids(id: u32) -> io::Result<()> {
    for map in ["uid_map", "gid_map"] {
        let own = std::fs::read_to_string(format!("/proc/self/{map}"))?;
        let same = own.lines().filter_map(|line| {
            let mut fields = line.split_whitespace();
            let (first, count) = (fields.next()?, fields.nth(1)?);
            Some(format!("{first} {first} {count}\n"))
        });
        std::fs::write(format!("/proc/{id}/{map}"), same.collect::<String>())?;
    }
    Ok(())
}
