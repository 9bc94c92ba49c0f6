//! The node daemon's loop: when to converge, probe, audit and report.

use std::fs::File;
use std::time::Duration;

use anyhow::{Result, bail};
use chainweir_common::names::NodeName;
use chainweir_common::plan::PlanNumber;
use chainweir_common::slice::NodePlan;
use chainweir_common::state_dir::StateDir;
use chainweir_common::telemetry::{HostCounters, Report};
use chainweir_common::wire::{FromNode, ToNode};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use crate::installation::{Folders, load, save};
use crate::instance::Instance;
use crate::link::{ControllerAddress, Link};
use crate::meter::Meter;
use crate::mover::Mover;
use crate::program::BadInput;
use crate::reconcile::Node;
use crate::{doctor, logs};

const PROBING: Duration = Duration::from_millis(100);
/// How often a starting instance is looked at, since flows are waiting for it.
const EAGER: Duration = Duration::from_millis(10);
const AUDITING: Duration = Duration::from_secs(1);
/// How often the counts of probes are written down, so that a successor does not take them for traffic.
const REMEMBERING: Duration = Duration::from_secs(10);
const DEFAULT_INTERVAL: Duration = Duration::from_millis(200);

/// A node daemon that has adopted what was running.
pub struct Daemon {
    node: Node,
    meter: Meter,
    /// At first, the last plan of the daemon before, so that instances are looked after without a controller.
    plan: Option<NodePlan>,
    applied: PlanNumber,
    /// Why the plan is not wholly in the kernel.
    fault: Option<String>,
    /// Other programs' rules that stop chains' traffic. `None` until they have been looked for.
    blockers: Option<Vec<String>>,
    _claim: File,
}

/// A chore that comes round.
struct Timer(Instant);

impl Timer {
    fn is_due(&mut self, period: Duration) -> bool {
        let now = Instant::now();
        let due = now >= self.0;
        if due {
            self.0 = now + period;
        }
        due
    }
}

impl Daemon {
    /// Claims the state folder, and adopts what runs.
    pub async fn start(name: NodeName, state: &StateDir) -> Result<Self> {
        let claim = state.claim("node")?;
        // Each instance takes several descriptors.
        if let Ok((_, most)) = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE) {
            let _ = nix::sys::resource::setrlimit(
                nix::sys::resource::Resource::RLIMIT_NOFILE,
                most.min(65_536),
                most,
            );
        }
        let node = Node::open(name, Folders::of(state)?).await?;
        // It is only a copy of what the controller will send again.
        let plan = load(&node.site.folders.plan()).unwrap_or_default();
        Ok(Self { node, meter: Meter::new(), plan, applied: 0, fault: None, blockers: None, _claim: claim })
    }

    /// Follows the controller's plans until `stop`. What it built stays.
    pub async fn run(mut self, controller: ControllerAddress, stop: impl Future<Output = ()>) -> Result<()> {
        let (to_inbox, mut inbox) = mpsc::channel(64);
        let mut mover = Mover::new(to_inbox.clone(), self.plan.as_ref());
        let mut link = Link::open(self.node.name().clone(), controller, to_inbox);
        let [mut probing, mut auditing, mut reporting, mut remembering] =
            [(); 4].map(|()| Timer(Instant::now()));
        let (bell, mut stop) = (self.node.site.bell.clone(), std::pin::pin!(stop));
        let mut new_plan = false;
        loop {
            let news = self.node.review() | std::mem::take(&mut new_plan);
            if news || self.node.instances.values().any(Instance::is_due_for_building) {
                self.converge(&mut mover).await;
            }
            if reporting.is_due(self.plan.as_ref().map_or(DEFAULT_INTERVAL, |plan| plan.interval)) || news {
                link.reports.send_replace(Some(self.report()));
            }
            if auditing.is_due(AUDITING) {
                self.audit().await;
            }
            if remembering.is_due(REMEMBERING) {
                self.node.instances.values().for_each(Instance::remember);
            }
            // Last, so that no probe is inside an instance when its counters are read.
            let (due, starting) =
                (probing.is_due(PROBING), self.node.instances.values().any(Instance::is_starting));
            if due || starting {
                self.node.probe(!due);
            }

            let next =
                probing.0.min(reporting.0).min(Instant::now() + if starting { EAGER } else { PROBING });
            tokio::select! {
                biased;
                () = &mut stop => break,
                () = bell.notified() => {}
                Ok(()) = link.plans.changed() => {
                    self.plan.clone_from(&link.plans.borrow_and_update());
                    new_plan = true;
                    if let Err(error) = save(&self.node.site.folders.plan(), &self.plan) {
                        tracing::warn!("{error:#}");
                    }
                }
                Some(message) = inbox.recv() => {
                    if let Some(answer) = self.handle(message, &mover)? {
                        let _ = link.outbox.try_send(answer);
                    }
                }
                () = sleep_until(next) => {}
            }
        }
        self.node.review();
        self.node.instances.values().for_each(Instance::remember);
        Ok(())
    }

    fn handle(&mut self, message: ToNode, mover: &Mover) -> Result<Option<FromNode>> {
        Ok(match message {
            ToNode::Refused(why) => bail!(BadInput(why)),
            ToNode::ReadLog(request, instance) => {
                Some(FromNode::Log(request, logs::read(&self.node.site.folders, &instance)))
            }
            ToNode::Handover(handover) => {
                let rest = mover.advance(&mut self.node, handover);
                rest.inspect_err(|error| tracing::warn!("some flows stay where they are: {error:#}"))
                    .ok()
                    .flatten()
                    .map(FromNode::Handover)
            }
            ToNode::Plan(_) | ToNode::NameTaken => None,
        })
    }

    async fn converge(&mut self, mover: &mut Mover) {
        let Some(plan) = &self.plan else { return };
        let outcome = self.node.converge(plan).await.and_then(|()| mover.begin_orders(&self.node, plan));
        self.note(outcome);
    }

    async fn audit(&mut self) {
        let Some(plan) = &self.plan else { return };
        let outcome = self.node.audit(plan).await;
        let has_ends = plan.ends_on(self.node.name()).next().is_some();
        if has_ends && (self.blockers.is_none() || matches!(outcome, Ok(true))) {
            self.blockers = Some(doctor::blockers(&self.node.host.network.namespace).await);
        }
        self.note(outcome.map(drop));
    }

    fn note(&mut self, outcome: Result<()>) {
        let fault = outcome.err().map(|error| format!("{error:#}"));
        match (&fault, &self.plan) {
            (None, Some(plan)) => self.applied = plan.number,
            (Some(fault), _) if self.fault.as_ref() != Some(fault) => tracing::error!("{fault}"),
            _ => {}
        }
        self.fault = fault;
    }

    fn report(&mut self) -> Report {
        let report = self.meter.report(&mut self.node, self.plan.as_ref());
        let HostCounters { pins, pin_limit, .. } = report.host;
        let full = (pin_limit > 0 && pins >= pin_limit / 10 * 9)
            .then(|| "the connection table is nearly full, and new flows will be dropped; raise net.netfilter.nf_conntrack_max".to_owned());
        let ends = self
            .plan
            .iter()
            .flat_map(|plan| plan.ends_on(self.node.name()))
            .map(|(chain, side)| chain.end(side));
        let absent = ends.filter(|end| {
            self.node.is_steered() && !self.node.surroundings.mtus.contains_key(end.interface.as_str())
        });
        let absent: std::collections::BTreeSet<_> =
            absent.map(|end| format!("this host has no interface {}", end.interface)).collect();
        let problems = self
            .fault
            .iter()
            .chain(self.blockers.iter().flatten())
            .cloned()
            .chain(absent)
            .chain(full)
            .collect();
        Report { applied: self.applied, problems, ..report }
    }
}
