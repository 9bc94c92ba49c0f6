//! Counters in a mapped file, which one process raises and the daemon reads, whichever of them restarts.

use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::AtomicU64;

use nix::sys::mman::{MapFlags, ProtFlags, mmap};

/// Makes the file, with every counter at zero.
pub fn create<const N: usize>(path: &Path) -> io::Result<&'static [AtomicU64; N]> {
    let length = NonZeroUsize::new(8 * N).ok_or(io::ErrorKind::InvalidInput)?;
    let file = File::options().read(true).write(true).create(true).truncate(true).open(path)?;
    // Written rather than left sparse, so that a full disk is an error now and no fault later.
    file.write_all_at(&vec![0; length.get()], 0)?;
    // SAFETY: a new shared mapping of a file of that length aliases nothing in this process.
    let page = unsafe {
        mmap(None, length, ProtFlags::PROT_READ | ProtFlags::PROT_WRITE, MapFlags::MAP_SHARED, &file, 0)
    }?;
    // SAFETY: the mapping is aligned to a page, zeroed, never unmapped, and only used atomically.
    Ok(unsafe { page.cast().as_ref() })
}

pub fn read<const N: usize>(path: &Path) -> Option<[u64; N]> {
    let bytes = std::fs::read(path).ok()?;
    let counters: &[[u8; 8]; N] = bytes.as_chunks().0.try_into().ok()?;
    Some(counters.map(u64::from_ne_bytes))
}
