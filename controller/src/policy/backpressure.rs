//! Routing `backpressure`: Algorithm 1 of the backpressure paper, run on shadow queues.
//!
//! Real packets cannot wait for a controller, so the queues are counters. Each ready instance is a
//! VM with one function, and each chain has a VM for its entry. Every round feeds in the measured
//! arrivals and runs many slots; what crossed the links becomes the weights.

use std::collections::BTreeMap;

use chainweir_algorithms::backpressure::{Link, Network, Progress, Queues, Vm};
use chainweir_algorithms::shares::normalise;
use chainweir_common::names::{FunctionName, InstanceName};
use chainweir_common::slice::Step;

use super::burdens::Burdens;
use super::damping::Damper;
use super::{Routing, RoutingView, Weights, capacities};

const SLOTS: usize = 200;
/// Without prices, the algorithm fills some instances to the brim while others idle, and in an
/// overload its queues grow for ever. So a function's shadow capacities keep their measured ratios,
/// but add up to just this much more than its shadow load.
const HEADROOM: f64 = 1.02;
/// An idle chain still needs a split, so it gets this share of the busiest chain's arrivals.
const LEAST_ARRIVALS: f64 = 0.01;

#[derive(Default)]
pub struct Backpressure {
    /// The queues, and the instances that they were made for.
    queues: Option<(Vec<InstanceName>, Queues)>,
    burdens: Burdens,
    damper: Damper,
}

impl Routing for Backpressure {
    fn weights(&mut self, view: &RoutingView<'_>) -> Weights {
        self.burdens.update(view);
        let shadow = Shadow::of(view, &self.burdens);
        let names: Vec<InstanceName> =
            view.ready.values().flatten().map(|member| member.name.clone()).collect();
        let kept = self
            .queues
            .take()
            .filter(|(known, queues)| *known == names && queues.backlog() <= shadow.longest_backlog());
        let mut queues = kept.map(|(_, queues)| queues).unwrap_or_else(|| {
            // Fresh queues favour the first instance until they have filled.
            let mut queues = Queues::new(&shadow.network);
            shadow.run(&mut queues);
            queues
        });
        let carried = shadow.run(&mut queues);
        self.queues = Some((names, queues));

        let mut weights = Weights::new();
        for (progress, step, vms) in &shadow.steps {
            let weight = |vm| carried.get(&(*progress, vm)).copied().unwrap_or(0.0);
            weights.insert(step.clone(), vms.clone().map(weight).collect());
        }
        self.damper.smooth(view, weights)
    }
}

/// The paper's network, built from the fleet. Work is counted in the busiest chain's arrivals per slot.
struct Shadow {
    network: Network,
    /// For each chain, its entry's VM and its arrivals.
    arrivals: Vec<(usize, f64)>,
    /// For each instance's VM, the real drops and backlog that weigh on it.
    burdens: Vec<f64>,
    /// Each chain step, as the network and as the plan know it, with its VMs.
    steps: Vec<(Progress, Step, std::ops::Range<usize>)>,
}

impl Shadow {
    fn of(view: &RoutingView<'_>, burdens: &Burdens) -> Self {
        let measured = |chain| view.snapshot.arrivals.get(chain).copied().unwrap_or(0.0);
        let busiest = view.snapshot.arrivals.values().copied().fold(1.0, f64::max);
        let arrivals: BTreeMap<_, f64> = view
            .config
            .chains
            .iter()
            .map(|chain| (&chain.name, (measured(&chain.name) / busiest).max(LEAST_ARRIVALS)))
            .collect();

        let mut shadow =
            Self { network: Network::default(), arrivals: vec![], burdens: vec![], steps: vec![] };
        let mut places: BTreeMap<&FunctionName, _> = BTreeMap::new();
        for (index, (name, members)) in view.ready.iter().enumerate() {
            let function = &view.config.functions[*name];
            let load = function.lanes.iter().map(|step| arrivals[&step.chain]).sum();
            let first = shadow.network.vms.len();
            let shares = normalise(&capacities(function, members));
            shadow.add_instances(index, load, &shares, &burdens.of(name));
            places.insert(name, (index, first..shadow.network.vms.len()));
        }

        let mut links = std::collections::BTreeSet::new();
        for (number, chain) in view.config.chains.iter().enumerate() {
            let (entry, entry_function) = (shadow.network.vms.len(), view.ready.len() + number);
            shadow.network.vms.push(Vm { capacity: f64::INFINITY, functions: vec![(entry_function, 0.0)] });
            shadow.arrivals.push((entry, arrivals[&chain.name]));
            let (mut functions, mut senders) = (vec![entry_function], entry..entry + 1);
            // A function with no ready instance has no split to find, and is left out.
            for (index, (function, vms)) in
                chain.through.iter().enumerate().filter_map(|(i, f)| Some((i, places.get(f)?)))
            {
                let progress = Progress { chain: number, step: functions.len() };
                shadow.steps.push((progress, Step { chain: chain.name.clone(), index }, vms.clone()));
                functions.push(*function);
                links.extend(senders.flat_map(|from| vms.clone().map(move |to| (from, to))));
                senders = vms.clone();
            }
            shadow.network.chains.push(functions);
        }
        // A link as wide as its far end keeps a sender from putting a whole slot's work in one place.
        let link = |(from, to): (usize, usize)| Link {
            from,
            to,
            capacity: shadow.network.vms[to].capacity,
            price: 0.0,
        };
        shadow.network.links = links.into_iter().map(link).collect();
        shadow
    }

    /// `shares` and `burdens` are parts of the function's whole capacity and load.
    fn add_instances(&mut self, function: usize, load: f64, shares: &[f64], burdens: &[f64]) {
        let scale = HEADROOM * load * (1.0 + burdens.iter().sum::<f64>());
        for (share, burden) in shares.iter().zip(burdens) {
            self.network.vms.push(Vm { capacity: share * scale, functions: vec![(function, 0.0)] });
            self.burdens.push((load * burden).min(share * scale));
        }
    }

    /// Where chains cross functions in opposite orders, the one queue of each function cannot be longer
    /// than the next all the way round, so VMs idle and queues grow. Past this, they start afresh.
    fn longest_backlog(&self) -> f64 {
        let load = |(progress, ..): &(Progress, _, _)| self.arrivals[progress.chain].1;
        SLOTS as f64 * self.steps.iter().map(load).sum::<f64>()
    }

    /// Runs one round's slots, and gives the work that reached each VM for each chain step.
    fn run(&self, queues: &mut Queues) -> BTreeMap<(Progress, usize), f64> {
        let mut carried = BTreeMap::new();
        for _ in 0..SLOTS {
            for (chain, (vm, amount)) in self.arrivals.iter().enumerate() {
                queues.arrive(&self.network, *vm, chain, *amount);
            }
            for (vm, amount) in self.burdens.iter().enumerate() {
                queues.burden(vm, self.network.vms[vm].functions[0].0, *amount);
            }
            // Nothing has a price here, so the weight V has nothing to weigh.
            for (link, progress, amount) in queues.step(&self.network, 0.0).sent {
                *carried.entry((progress, self.network.links[link].to)).or_default() += amount;
            }
        }
        carried
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::planner::tests::config;
    use crate::policy::Member;
    use crate::snapshot::Snapshot;

    #[test]
    fn the_queues_stay_bounded_when_chains_cross_functions_in_opposite_orders() {
        let mut config = config("");
        let mut back = config.chains[0].clone();
        back.name = "back".parse().unwrap();
        back.through.reverse();
        for (index, function) in back.through.iter().enumerate() {
            config.functions.get_mut(function).unwrap().lanes.push(Step { chain: back.name.clone(), index });
        }
        config.chains.push(back);
        let snapshot = Snapshot {
            arrivals: config.chains.iter().map(|chain| (chain.name.clone(), 1e3)).collect(),
            ..Snapshot::default()
        };
        let names: Vec<InstanceName> =
            config.functions.keys().map(|function| InstanceName::numbered(function, 1)).collect();
        let ready = config
            .functions
            .keys()
            .zip(&names)
            .map(|(function, name)| (function, vec![Member { name, usage: None }]));
        let view = RoutingView {
            now: Default::default(),
            config: &config,
            snapshot: &snapshot,
            ready: ready.collect(),
        };

        let mut policy = Backpressure::default();
        for _ in 0..100 {
            policy.weights(&view);
        }
        // 40,000 units have arrived.
        assert!(policy.queues.unwrap().1.backlog() < 1500.0);
    }
}
