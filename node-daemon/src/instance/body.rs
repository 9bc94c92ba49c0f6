//! What exists on the host for one build of an instance: a folder, a namespace, a cgroup and processes.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use chainweir_common::function::{Wiring, Work};
use chainweir_common::names::InstanceName;
use chainweir_common::slice::InstanceSpec;
use chainweir_common::units::Bytes;
use serde::{Deserialize, Serialize};

use super::Site;
use super::launch::{Launch, Launcher, Progress};
use super::pulse::{ProbeCounts, Pulse};
use crate::functions::{inspect, rules};
use crate::installation::{load, remove_folder, save};
use crate::keeper::Keeper;
use crate::kernel::cgroup::Cgroup;
use crate::kernel::entries::Entries;
use crate::kernel::namespace::ROUTER;
use crate::kernel::network::Network;
use crate::kernel::nftables;
use crate::kernel::process::{Home, Process};
use crate::kernel::procfs::ProcFile;
use crate::meter::Losses;

/// Exists only while the instance works, so one that was half built is never adopted.
const RECORD: &str = "record.json";
/// A wire neither forwards by itself nor speaks.
const WIRE: &[(&str, &str)] = &[("ipv4/ip_forward", "0"), ("ipv6/conf/default/disable_ipv6", "1")];
/// A bridge that a user makes must not hand its frames to the IP hooks, which drop what they cannot route.
const PLAIN_BRIDGES: [&str; 2] = ["bridge/bridge-nf-call-iptables", "bridge/bridge-nf-call-ip6tables"];

#[derive(Serialize, Deserialize)]
struct Record {
    spec: InstanceSpec,
    build: u64,
    pids: Vec<u32>,
    probes: ProbeCounts,
}

/// An instance's own namespace.
struct Room {
    keeper: Keeper,
    network: Network,
    packet_sockets: Option<ProcFile>,
}

impl Room {
    fn of(keeper: Keeper) -> Result<Self> {
        let packet_sockets = ProcFile::open(&keeper.namespace, "packet").ok();
        Ok(Self { network: Network::open(keeper.namespace.clone())?, packet_sockets, keeper })
    }
}

pub struct Body {
    /// Tells this build's links from those of the last.
    pub build: u64,
    pub pulse: Pulse,
    /// For an attached machine, the one that the user named, which is only read.
    pub cgroup: Option<Cgroup>,
    pub losses: Losses,
    folder: PathBuf,
    /// `None` for an attached machine.
    room: Option<Room>,
    /// `None` until its ports are in place.
    launch: Option<Launch>,
}

/// Removes all that exists of an instance but its log, and goes on past errors.
pub async fn demolish(site: &Site, name: &InstanceName) -> Result<()> {
    let folder = site.folders.instance(name);
    let _ = fs::remove_file(folder.join(RECORD));
    let processes = site.cgroup.child(name.as_str()).destroy().await;
    let keeper = match Keeper::find(&folder) {
        Some(keeper) => keeper.stop().await,
        None => Ok(()),
    };
    processes.and(keeper).and_then(|()| remove_folder(&folder))
}

impl Body {
    fn new(
        site: &Site,
        name: &InstanceName,
        spec: &InstanceSpec,
        room: Option<Room>,
        probes: ProbeCounts,
    ) -> Self {
        let cgroup = match &spec.work {
            Work::Attached(_, machines) => {
                let named = machines.first().and_then(|machine| machine.cgroup.as_ref());
                named.map(|path| site.cgroup.named(path))
            }
            _ => Some(site.cgroup.child(name.as_str())),
        };
        let (pulse, folder) = (Pulse::new(spec.lanes.len(), probes), site.folders.instance(name));
        Self {
            build: fastrand::u64(..),
            pulse,
            cgroup,
            losses: Losses::default(),
            folder,
            room,
            launch: None,
        }
    }

    /// Makes all that does not need its ports.
    pub(super) async fn build(site: &Site, name: &InstanceName, spec: &InstanceSpec) -> Result<Self> {
        demolish(site, name).await?;
        let folder = site.folders.instance(name);
        for folder in [&folder, &site.folders.logs()] {
            fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
        }
        let home = match &spec.work {
            Work::Attached(..) => return Ok(Self::new(site, name, spec, None, ProbeCounts::default())),
            Work::Program(program) if program.user_namespace => Home::FreshWithOwner,
            _ => Home::Fresh,
        };
        let cgroup = site.cgroup.child(name.as_str());
        site.cgroup
            .create()
            .and_then(|()| cgroup.create())
            .and_then(|()| cgroup.limit(spec.cpu, spec.memory))?;

        let room = Room::of(Keeper::start(&folder, Some(&site.folders.log(name)), home).await?)?;
        let namespace = &room.network.namespace;
        namespace.set(if spec.work.wiring() == Wiring::Routed { ROUTER } else { WIRE })?;
        for setting in PLAIN_BRIDGES.into_iter().filter(|setting| namespace.setting(setting).is_ok()) {
            namespace.set(&[(setting, "0")])?;
        }
        room.network.raise("lo", None, None).await?;
        if let Some(rules) = rules::of(spec) {
            nftables::run(namespace, &rules.script("inet function", None)).await?;
            namespace.set(rules::TRACKING)?;
        }
        if let Work::Inspect(inspection) = &spec.work {
            inspect::prepare(&folder, inspection, spec.lanes.len())?;
        }
        Ok(Self::new(site, name, spec, Some(room), ProbeCounts::default()))
    }

    pub(super) fn adopt(site: &Site, name: &InstanceName) -> Option<(InstanceSpec, Self)> {
        let folder = site.folders.instance(name);
        let Record { spec, build, pids, probes } = load(&folder.join(RECORD)).ok()??;
        let room = match spec.work {
            Work::Attached(..) => None,
            _ => Some(Room::of(Keeper::find(&folder)?).ok()?),
        };
        let cgroup = site.cgroup.child(name.as_str());
        let processes: Vec<Process> =
            pids.iter().map(|pid| Process::open(*pid).ok()).collect::<Option<_>>()?;
        let members = cgroup.members();
        if !pids.iter().all(|pid| members.contains(pid)) {
            return None;
        }
        let launch = Some(Launch::adopt(site, name, cgroup, processes));
        let body = Self { build, launch, ..Self::new(site, name, &spec, room, probes) };
        Some((spec, body))
    }

    /// Once its ports exist: gives them their addresses and routes, and starts its processes. Done once.
    pub(super) async fn start(
        &mut self,
        site: &Site,
        name: &InstanceName,
        spec: &InstanceSpec,
        entries: Option<&Entries>,
    ) -> Result<()> {
        if self.launch.is_some() {
            return Ok(());
        }
        if let Some((room, entries)) = self.room.as_ref().zip(entries) {
            room.network.converge(entries, &room.network.links().await?, |_| true).await?;
        }
        let launcher = self.room.as_ref().map(|room| Launcher {
            folder: self.folder.clone(),
            cgroup: site.cgroup.child(name.as_str()),
            namespace: room.network.namespace.clone(),
        });
        self.launch = Some(Launch::start(site, name, spec, launcher));
        Ok(())
    }

    pub(super) fn progress(&self) -> Progress {
        self.launch.as_ref().map_or(Progress::Preparing("it has no ports".to_owned()), Launch::progress)
    }

    pub(super) fn remember(&self, working_as: Option<&InstanceSpec>) -> Result<()> {
        let path = self.folder.join(RECORD);
        match (working_as, self.progress()) {
            (Some(spec), Progress::Running(pids)) => save(
                &path,
                &Record { spec: spec.clone(), build: self.build, pids, probes: self.pulse.counts },
            ),
            _ => {
                fs::remove_file(&path).or_else(|error| if path.exists() { Err(error.into()) } else { Ok(()) })
            }
        }
    }

    pub fn pid(&self) -> Option<u32> {
        if let Progress::Running(pids) = self.progress() { pids.first().copied() } else { None }
    }

    pub fn network(&self) -> Option<&Network> {
        self.room.as_ref().map(|room| &room.network)
    }

    pub fn backlog(&self) -> Bytes {
        self.room.as_ref().and_then(|room| room.packet_sockets.as_ref()?.backlog().ok()).unwrap_or_default()
    }

    /// What `inspect` has counted.
    pub fn tally(&self, spec: &InstanceSpec) -> Option<inspect::Tally> {
        matches!(spec.work, Work::Inspect(_)).then(|| inspect::tally(&self.folder).unwrap_or_default())
    }

    pub async fn audit(&mut self) -> Result<()> {
        match &mut self.room {
            Some(room) => room.keeper.revive().await,
            None => Ok(()),
        }
    }
}
