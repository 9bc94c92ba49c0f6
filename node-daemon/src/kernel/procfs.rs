//! Counters from `/proc`.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::time::Duration;

use chainweir_common::telemetry::HostCounters;
use chainweir_common::units::Bytes;

use super::namespace::Namespace;

/// The number after `name` in a file of lines like "name 123".
pub fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        (words.next()? == name).then(|| words.next()?.parse().ok())?
    })
}

/// A file that stays bound to the namespace in which it was opened.
pub struct ProcFile(File);

/// What a link has carried.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Traffic {
    pub received_bytes: u64,
    pub received: u64,
    pub sent_bytes: u64,
    pub sent: u64,
}

/// Traffic by link name.
pub type LinkTraffic = BTreeMap<String, Traffic>;

impl ProcFile {
    /// Opens a file under `/proc/net`.
    pub fn open(namespace: &Namespace, name: &str) -> io::Result<Self> {
        namespace.enter(|| File::open(format!("/proc/thread-self/net/{name}"))).map(Self)
    }

    fn read(&self) -> io::Result<String> {
        let (mut file, mut bytes) = (&self.0, Vec::with_capacity(4096));
        file.rewind()?;
        file.read_to_end(&mut bytes)?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// Reads `dev`.
    pub fn traffic(&self) -> io::Result<LinkTraffic> {
        let link = |line: &str| {
            let (name, numbers) = line.split_once(':')?;
            let numbers: Vec<u64> =
                numbers.split_whitespace().map_while(|number| number.parse().ok()).collect();
            let [received_bytes, received, _, _, _, _, _, _, sent_bytes, sent, ..] = numbers[..] else {
                return None;
            };
            Some((name.trim().to_owned(), Traffic { received_bytes, received, sent_bytes, sent }))
        };
        Ok(self.read()?.lines().filter_map(link).collect())
    }

    /// Reads `packet`: the bytes that wait in packet sockets.
    pub fn backlog(&self) -> io::Result<Bytes> {
        Ok(Bytes(
            self.read()?.lines().filter_map(|line| line.split_whitespace().nth(6)?.parse::<u64>().ok()).sum(),
        ))
    }
}

/// The machine's CPU and memory counters. The rest is left at zero.
pub fn machine() -> io::Result<HostCounters> {
    let (stat, memory) = (fs::read_to_string("/proc/stat")?, fs::read_to_string("/proc/meminfo")?);
    let all_cores = stat.lines().next().unwrap_or_default().split_whitespace().skip(1);
    // User, nice, system, interrupts and soft interrupts, in hundredths of a second on every Linux.
    let busy = all_cores.enumerate().filter(|(index, _)| matches!(index, 0 | 1 | 2 | 5 | 6));
    let hundredths: u64 = busy.filter_map(|(_, ticks)| ticks.parse::<u64>().ok()).sum();
    let bytes = |name| 1024 * field(&memory, name).unwrap_or(0);
    Ok(HostCounters {
        cpu: Duration::from_millis(10 * hundredths),
        cores: stat.lines().skip(1).take_while(|line| line.starts_with("cpu")).count() as u32,
        memory_used: Bytes(bytes("MemTotal:").saturating_sub(bytes("MemAvailable:"))),
        memory_total: Bytes(bytes("MemTotal:")),
        ..HostCounters::default()
    })
}
