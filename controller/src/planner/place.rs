//! Adds one instance, on a node that may run it and has room.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use chainweir_common::config::Function;
use chainweir_common::function::Work;
use chainweir_common::names::{FunctionName, InstanceName, NodeName};
use chainweir_common::plan::{Instance, Origin, Phase};

use super::{Draft, Memory};
use crate::policy::{Candidate, Placement};

/// Just after a start, a node that has not yet connected is still counted on, so that the first to
/// connect does not get everything.
const GRACE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Default)]
struct Occupancy {
    siblings: usize,
    instances: usize,
    cores: f64,
    memory: u64,
}

impl Occupancy {
    fn with(mut self, function: &Function) -> Self {
        self.instances += 1;
        if function.work.has_process() {
            self.cores += function.cpu.0;
            self.memory += function.memory.0;
        }
        self
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Where<'a> {
    Anywhere,
    /// If that node has no room, the placement policy chooses.
    Prefer(&'a NodeName),
    Avoid(&'a NodeName),
}

/// On failure, says what is lacking.
pub(super) fn add(
    draft: &mut Draft<'_>,
    placement: &mut dyn Placement,
    memory: &Memory,
    name: &FunctionName,
    wish: Where<'_>,
) -> Result<(), &'static str> {
    let super::Inputs { config, orders, snapshot, now } = draft.inputs;
    let function = &config.functions[name];
    let mut occupancy: BTreeMap<&NodeName, Occupancy> = BTreeMap::new();
    for instance in draft.plan.instances.values().filter(|instance| instance.origin == Origin::Placed) {
        let used = occupancy.entry(&instance.node).or_default();
        *used = used.with(&config.functions[&instance.function]);
        used.siblings += usize::from(instance.function == *name);
    }

    let expected = |node| {
        snapshot.connected(node) || (!snapshot.nodes.contains_key(node) && now < memory.started + GRACE)
    };
    let allowed =
        |node| (function.nodes.is_empty() || function.nodes.contains(node)) && !orders.drained.contains(node);
    let mut open = config
        .nodes
        .iter()
        .filter(|(node, _)| expected(*node) && allowed(*node) && wish != Where::Avoid(node))
        .peekable();
    open.peek().ok_or("no node that may run it is connected and undrained")?;
    let candidates: Vec<Candidate<'_>> = open
        .filter_map(|(node, limits)| {
            let used = occupancy.get(node).copied().unwrap_or_default();
            let after = used.with(function);
            let fits = limits.cpu.is_none_or(|cpu| after.cores <= cpu.0 + 1e-9)
                && limits.memory.is_none_or(|memory| after.memory <= memory.0);
            (fits || !function.work.has_process()).then_some(Candidate {
                node,
                siblings: used.siblings,
                instances: used.instances,
            })
        })
        .collect();
    if candidates.is_empty() {
        return Err("no node has the CPU and memory left for another");
    }
    let addresses = free_addresses(draft, name, function).ok_or("its pool has no address left")?;
    let preferred = candidates.iter().position(|candidate| wish == Where::Prefer(candidate.node));
    let node = candidates[preferred.unwrap_or_else(|| placement.choose(&candidates))].node;
    let chooser = if preferred.is_some() {
        format!("scaling {}", orders.policy.scaling)
    } else {
        format!("placement {}", orders.policy.placement)
    };

    let instance = Instance { addresses, ..starting(draft, name, node, Origin::Placed) };
    let serial = draft.plan.serials.entry(name.clone()).or_default();
    *serial += 1;
    let instance_name = InstanceName::numbered(name, *serial);
    draft.plan.instances.insert(instance_name.clone(), instance);
    draft.say(instance_name, format!("starts on {node}, by {chooser}"));
    Ok(())
}

pub(super) fn starting(
    draft: &Draft<'_>,
    function: &FunctionName,
    node: &NodeName,
    origin: Origin,
) -> Instance {
    Instance {
        function: function.clone(),
        node: node.clone(),
        origin,
        phase: Phase::Starting,
        since: draft.plan.number,
        changed: draft.inputs.now,
        addresses: Vec::new(),
        shed: None,
    }
}

fn free_addresses(draft: &Draft<'_>, name: &FunctionName, function: &Function) -> Option<Vec<IpAddr>> {
    let Work::Nat(pool) = &function.work else { return Some(Vec::new()) };
    let taken = |address: &IpAddr| {
        draft.plan.instances_of(name).any(|(_, instance)| instance.addresses.contains(address))
    };
    // The first address of an IPv6 prefix belongs to its routers, so it comes last.
    let in_order = |prefix: &ipnet::IpNet| {
        let skipped = usize::from(prefix.addr().is_ipv6());
        prefix.hosts().skip(skipped).chain(prefix.hosts().take(skipped))
    };
    pool.iter().map(|prefix| in_order(prefix).find(|address| !taken(address))).collect()
}
