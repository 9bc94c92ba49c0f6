//! One instance, through its failures and rebuilds.
//!
//! `body` is what exists in the kernel for one build of it, `launch` starts and follows its
//! processes, and `pulse` judges from probes whether it passes packets.

mod body;
mod launch;
mod pulse;

use std::sync::Arc;
use std::time::{Duration, Instant};

use chainweir_common::function::Work;
use chainweir_common::names::InstanceName;
use chainweir_common::slice::InstanceSpec;
use chainweir_common::telemetry::Health;
use tokio::sync::Notify;

pub use self::body::{Body, demolish};
use self::launch::Progress;
use crate::installation::Folders;
use crate::kernel::cgroup::Cgroup;
use crate::kernel::entries::Entries;
use crate::steering::addresses::{HUB, PROBE_PORT};

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// An instance that has worked this long starts again from the first pause.
const STEADY: Duration = Duration::from_secs(30);

/// What all instances of a node share.
#[derive(Clone)]
pub struct Site {
    pub folders: Folders,
    /// The parent of their cgroups.
    pub cgroup: Cgroup,
    /// Rung when a process has started or ended.
    pub bell: Arc<Notify>,
}

pub struct Instance {
    pub name: InstanceName,
    pub spec: InstanceSpec,
    pub health: Health,
    /// `None` until it is built.
    pub body: Option<Body>,
    /// When it was built, came to work or failed.
    since: Instant,
    /// Failures in a row.
    failures: u32,
    /// Whether the present body is the one that failed.
    spent: bool,
}

impl Instance {
    pub fn new(name: InstanceName, spec: InstanceSpec) -> Self {
        Self {
            name,
            spec,
            health: Health::Starting,
            body: None,
            since: Instant::now(),
            failures: 0,
            spent: false,
        }
    }

    /// One that worked under an earlier daemon, if it is still whole.
    pub fn adopt(site: &Site, name: &InstanceName) -> Option<Self> {
        let (spec, body) = Body::adopt(site, name)?;
        Some(Self { health: Health::Working, body: Some(body), ..Self::new(name.clone(), spec) })
    }

    /// Takes on `spec` if that needs no rebuild, as when only its limits differ, and tells whether it did.
    pub fn follow(&mut self, spec: &InstanceSpec) -> bool {
        if self.spec == *spec {
            return true;
        }
        self.spec = InstanceSpec { cpu: spec.cpu, memory: spec.memory, ..self.spec.clone() };
        let limited = |body: &Body| {
            body.network().is_none()
                || body.cgroup.iter().all(|cgroup| cgroup.limit(spec.cpu, spec.memory).is_ok())
        };
        let follows = self.spec == *spec && self.body.as_ref().is_none_or(limited);
        if follows {
            self.remember();
        }
        follows
    }

    pub fn works(&self) -> bool {
        self.health == Health::Working
    }

    pub fn is_due_for_building(&self) -> bool {
        let pause = (FIRST_PAUSE * (1 << self.failures.saturating_sub(1).min(16))).min(LONGEST_PAUSE);
        if self.spent { self.since.elapsed() >= pause } else { self.body.is_none() }
    }

    /// Whether it has just been built and is not yet known to work.
    pub fn is_starting(&self) -> bool {
        !self.spent && !self.works() && self.since.elapsed() < Duration::from_secs(1)
    }

    /// Builds it afresh, so that nothing of a failed build lingers. It stays failed until it works.
    pub async fn build(&mut self, site: &Site) {
        self.body = None;
        (self.spent, self.since) = (false, Instant::now());
        match Body::build(site, &self.name, &self.spec).await {
            Ok(body) => self.body = Some(body),
            Err(error) => self.fail(format!("{error:#}")),
        }
    }

    /// Starts it, once its ports are in place.
    pub async fn start(&mut self, site: &Site, entries: Option<&Entries>) -> anyhow::Result<()> {
        match self.body.as_mut().filter(|_| !self.spent) {
            Some(body) => body.start(site, &self.name, &self.spec, entries).await,
            None => Ok(()),
        }
    }

    pub fn fail(&mut self, why: String) {
        if self.spent {
            return;
        }
        self.failures = if self.works() && self.since.elapsed() > STEADY { 1 } else { self.failures + 1 };
        self.spent = true;
        self.enter(Health::Failed(why));
    }

    fn enter(&mut self, health: Health) {
        if let Health::Failed(why) = &health {
            tracing::warn!("{} failed: {}", self.name, chainweir_common::hint::printable(why));
        }
        (self.health, self.since) = (health, Instant::now());
        self.remember();
    }

    /// Writes down whether a successor may adopt it.
    pub fn remember(&self) {
        if let Some(Err(error)) =
            self.body.as_ref().map(|body| body.remember(self.works().then_some(&self.spec)))
        {
            tracing::warn!("{error:#}");
        }
    }

    /// Whether probes should go through it now.
    pub fn takes_probes(&self) -> bool {
        self.spec.probe
            && !self.spent
            && self.body.as_ref().is_some_and(|body| matches!(body.progress(), Progress::Running(_)))
    }

    /// Brings `health` up to date, and tells whether it changed.
    pub fn review(&mut self) -> bool {
        let Some(body) = self.body.as_ref().filter(|_| !self.spent) else { return false };
        let before = self.health.clone();
        let timeout = if let Work::Program(program) = &self.spec.work {
            program.start_timeout
        } else {
            Duration::from_secs(10)
        };
        // The tighter its CPU limit, the longer a healthy process may have to pause.
        let patience = Duration::from_millis(500).max(Duration::from_secs_f64(0.02 / self.spec.cpu.0));
        match body.progress() {
            Progress::Ended(why) => self.fail(why),
            Progress::Running(_) if self.works() => {
                if self.spec.probe && body.pulse.is_silent(patience) {
                    match self.spec.work {
                        // There is nothing to rebuild, so it is probed until it answers.
                        Work::Attached(..) => self.enter(Health::Failed("it passes nothing".to_owned())),
                        _ => self.fail("it is alive but passes nothing".to_owned()),
                    }
                }
            }
            Progress::Running(_) if !self.spec.probe || body.pulse.is_answering() => {
                self.enter(Health::Working)
            }
            _ if self.since.elapsed() < timeout => {}
            Progress::Running(_) => self.fail(match self.spec.work {
                Work::Program(_) => format!(
                    "no probe got through it; let UDP to {HUB} port {PROBE_PORT} pass, or set `probe = false`"
                ),
                Work::Attached(..) => format!(
                    "no probe gets through it; let UDP to port {PROBE_PORT} pass, or set `probe = false`"
                ),
                _ => "no probe got through it".to_owned(),
            }),
            Progress::Preparing(what) => self.fail(format!("after {timeout:?}, {what}")),
        }
        self.health != before
    }
}
