//! `inspect`: a process that copies frames between its ports, and scans each payload on the way.

use std::io;
use std::os::fd::{IntoRawFd, RawFd};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use aho_corasick::AhoCorasick;
use anyhow::{Context, Result, bail};
use chainweir_common::function::{Action, Inspection};
use chainweir_common::traffic::Side;
use pnet::datalink::{self, Channel, DataLinkReceiver, DataLinkSender, NetworkInterface};
use serde::{Deserialize, Serialize};

use super::payload::payload;
use crate::installation::{load, save};
use crate::kernel::{shared_counters, sockets};
use crate::probes;
use crate::steering::addresses::lane_port;

pub const NAME: &str = "chainweir-inspect";
/// Only until its sockets are open.
pub const CAPABILITIES: [&str; 2] = ["net_raw", "net_admin"];

const JOB: &str = "inspect.json";
const COUNTERS: &str = "inspect.counters";
/// Rides out the pauses of a throttled process, and still drains in a fraction of a second.
const QUEUE: usize = 2 << 20;

#[derive(Serialize, Deserialize)]
struct Job {
    inspection: Inspection,
    lanes: usize,
}

/// What the process has counted.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub matches: u64,
    pub filtered: u64,
    /// Frames that it had no time for, or could not send.
    pub lost: u64,
}

/// Leaves in `folder` what the process needs.
pub fn prepare(folder: &Path, inspection: &Inspection, lanes: usize) -> Result<()> {
    save(&folder.join(JOB), &Job { inspection: inspection.clone(), lanes })
}

pub fn tally(folder: &Path) -> Option<Tally> {
    shared_counters::read(&folder.join(COUNTERS)).map(|[matches, filtered, lost]| Tally {
        matches,
        filtered,
        lost,
    })
}

struct Port {
    socket: RawFd,
    sender: Box<dyn DataLinkSender>,
    receiver: Box<dyn DataLinkReceiver>,
}

fn open(links: &[NetworkInterface], name: &str) -> Result<Port> {
    let link =
        links.iter().find(|link| link.name == name).with_context(|| format!("there is no port {name}"))?;
    let socket = sockets::packet_socket(QUEUE)?.into_raw_fd();
    let config = datalink::Config {
        socket_fd: Some(socket),
        read_buffer_size: 1 << 14,
        promiscuous: false,
        ..Default::default()
    };
    match datalink::channel(link, config)? {
        Channel::Ethernet(sender, receiver) => Ok(Port { socket, sender, receiver }),
        _ => bail!("{name} is not Ethernet"),
    }
}

/// The process's `main`.
pub fn main(folder: &Path) -> Result<()> {
    let Job { inspection, lanes } = load(&folder.join(JOB))?.context("it has no job")?;
    let scanner = Scanner {
        signatures: AhoCorasick::new(&inspection.signatures)?,
        on_match: inspection.on_match,
        counters: shared_counters::create(&folder.join(COUNTERS))?,
    };
    let links = datalink::interfaces();
    let lanes: Vec<[Port; 2]> = (0..lanes)
        .map(|lane| {
            Ok([open(&links, &lane_port(lane, Side::Entry))?, open(&links, &lane_port(lane, Side::Exit))?])
        })
        .collect::<Result<_>>()?;
    // It parses hostile bytes from here on. The threads inherit this.
    caps::clear(None, caps::CapSet::Permitted)?;

    let (report, failures) = crossbeam::channel::bounded(1);
    for [entry, exit] in lanes {
        for (socket, from, to) in
            [(entry.socket, entry.receiver, exit.sender), (exit.socket, exit.receiver, entry.sender)]
        {
            let (scanner, report) = (scanner.clone(), report.clone());
            std::thread::Builder::new().spawn(move || report.send(scanner.copy(socket, from, to)))?;
        }
    }
    Err(failures.recv()?).context("cannot read a port")
}

#[derive(Clone)]
struct Scanner {
    signatures: AhoCorasick,
    on_match: Action,
    counters: &'static [AtomicU64; 3],
}

impl Scanner {
    fn copy(
        &self,
        socket: RawFd,
        mut from: Box<dyn DataLinkReceiver>,
        mut to: Box<dyn DataLinkSender>,
    ) -> io::Error {
        let [matches, filtered, lost] = self.counters;
        let mut count = 0_u8;
        loop {
            let frame = match from.next() {
                Ok(frame) => frame,
                Err(error)
                    if matches!(error.kind(), io::ErrorKind::Interrupted | io::ErrorKind::WouldBlock) =>
                {
                    continue;
                }
                Err(error) => return error,
            };
            // A queue that overflowed holds hundreds of frames, so no overflow waits long to be counted.
            count = count.wrapping_add(1);
            if count.is_multiple_of(32) {
                lost.fetch_add(sockets::take_overflow(socket).into(), Ordering::Relaxed);
            }
            if payload(frame).is_some_and(|payload| self.signatures.is_match(payload))
                && !probes::is_probe(frame)
            {
                matches.fetch_add(1, Ordering::Relaxed);
                if self.on_match == Action::Deny {
                    filtered.fetch_add(1, Ordering::Relaxed);
                    continue;
                }
            }
            if !matches!(to.send_to(frame, None), Some(Ok(()))) {
                lost.fetch_add(1, Ordering::Relaxed);
            }
        }
    }
}
