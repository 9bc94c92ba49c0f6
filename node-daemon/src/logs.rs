//! Instances' logs, bounded in size and in number.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use chainweir_common::names::InstanceName;

use crate::installation::Folders;

/// A log is this file and the one before it.
const LARGEST_FILE: u64 = 512 << 10;
/// A failed instance is often gone by the time that someone asks why it failed.
const KEPT_OF_REMOVED: usize = 16;

fn older(path: &Path) -> PathBuf {
    path.with_extension("old")
}

pub struct LogWriter {
    path: PathBuf,
    file: Option<File>,
}

impl LogWriter {
    pub fn new(path: PathBuf) -> Self {
        Self { path, file: None }
    }

    /// What cannot be written is lost, since a full disk must not block the function.
    pub fn write(&mut self, bytes: &[u8]) {
        let is_full = |file: &mut File| {
            file.metadata().map_or(true, |metadata| metadata.len() + bytes.len() as u64 > LARGEST_FILE)
        };
        if self.file.take_if(is_full).is_some() {
            let _ = fs::rename(&self.path, older(&self.path));
        }
        if self.file.is_none() {
            self.file = File::options().create(true).append(true).open(&self.path).ok();
        }
        let _ = self.file.as_mut().map(|file| file.write_all(bytes));
    }
}

/// `None` if this node has never had the instance, or has forgotten it.
pub fn read(folders: &Folders, name: &InstanceName) -> Option<String> {
    let path = folders.log(name);
    let parts: Vec<Vec<u8>> = [older(&path), path].iter().filter_map(|path| fs::read(path).ok()).collect();
    (!parts.is_empty() || folders.instance(name).exists())
        .then(|| String::from_utf8_lossy(&parts.concat()).into_owned())
}

/// Forgets the oldest logs of instances that are gone.
pub fn prune(folders: &Folders) {
    let present: Vec<PathBuf> = folders.instances().iter().map(|name| folders.log(name)).collect();
    let files = fs::read_dir(folders.logs()).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut removed: Vec<_> = files
        .filter(|path| path.extension().is_some_and(|end| end == "log") && !present.contains(path))
        .collect();
    removed.sort_by_cached_key(|path| {
        std::cmp::Reverse(path.metadata().and_then(|metadata| metadata.modified()).ok())
    });
    for path in removed.iter().skip(KEPT_OF_REMOVED) {
        let _ = (fs::remove_file(path), fs::remove_file(older(path)));
    }
}
