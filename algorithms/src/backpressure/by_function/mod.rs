//! The first paper's queues: one for each function at each VM, whatever the chain (equations 3 and 4).
//!
//! One thing differs from the print. Its weight (13) sets against a function's queue the *sum* of the
//! outgoing queues that it feeds. Where chains cross functions in different orders, as the paper's own
//! do, every queue on a circle must then be longer than the next, and at a high V all work stops. The
//! drift (9) that it comes from counts each outgoing queue by the work that goes there, and so does this.

pub(super) mod decide;
mod fifo;

use std::collections::{BTreeMap, BTreeSet};

use self::decide::{Processing, Sending};
use self::fifo::Fifo;
use super::{Function, Network, Progress, Slot, Work};

#[derive(Clone, Debug, Default)]
struct VmQueues {
    /// By the function that the work waits for (Q).
    incoming: BTreeMap<Function, Fifo>,
    /// By the function that the work goes to next (q).
    outgoing: BTreeMap<Function, Fifo>,
}

fn length(queues: &BTreeMap<Function, Fifo>, function: Function) -> f64 {
    queues.get(&function).map_or(0.0, Fifo::length)
}

impl VmQueues {
    /// The mean length of the outgoing queue that the work for `function` will join. What then leaves joins none.
    fn ahead(&self, network: &Network, function: Function) -> f64 {
        let Some(queue) = self.incoming.get(&function).filter(|queue| queue.length() > 0.0) else {
            return 0.0;
        };
        let joined = |progress| {
            network.onward(progress).map_or(0.0, |onward| length(&self.outgoing, network.function(onward)))
        };
        queue.mix().iter().map(|(progress, amount)| amount * joined(*progress)).sum::<f64>() / queue.length()
    }
}

#[derive(Clone, Debug)]
pub(super) struct FunctionQueues {
    /// V. Without it, prices count for nothing and the longest queue is processed first.
    weight: Option<f64>,
    vms: Vec<VmQueues>,
    links_from: Vec<Vec<usize>>,
    /// For each VM, the functions from which some chain can reach its end. It asks for no other work.
    offered: Vec<BTreeSet<Function>>,
}

fn offered(network: &Network) -> Vec<BTreeSet<Function>> {
    let can_finish = network.can_finish();
    let of = |vm: usize| {
        let useful = network.steps().filter(|progress| can_finish[progress.chain][progress.step][vm]);
        useful.map(|progress| network.function(progress)).collect()
    };
    (0..network.vms.len()).map(of).collect()
}

impl FunctionQueues {
    pub fn new(network: &Network, weight: Option<f64>) -> Self {
        Self {
            weight,
            vms: vec![VmQueues::default(); network.vms.len()],
            links_from: network.links_from(),
            offered: offered(network),
        }
    }

    pub fn arrive(&mut self, vm: usize, function: Function, progress: Progress, amount: f64) {
        self.vms[vm].incoming.entry(function).or_default().push((progress, amount));
    }

    pub fn backlog(&self) -> f64 {
        self.vms
            .iter()
            .flat_map(|vm| vm.incoming.values().chain(vm.outgoing.values()))
            .map(Fifo::length)
            .sum()
    }

    pub fn work(&self) -> Vec<Work> {
        let mut work = Vec::new();
        for (vm, queues) in self.vms.iter().enumerate() {
            for (outgoing, queues) in [(false, &queues.incoming), (true, &queues.outgoing)] {
                let parcels = queues.values().flat_map(Fifo::mix).filter(|(_, amount)| *amount > 0.0);
                work.extend(parcels.map(|&(progress, amount)| Work { vm, progress, outgoing, amount }));
            }
        }
        work
    }

    pub fn follow(&mut self, network: &Network) {
        self.offered = offered(network);
        for (vm, VmQueues { incoming, outgoing }) in network.vms.iter().zip(&mut self.vms) {
            for (function, mut queue) in incoming.extract_if(.., |function, _| !vm.runs(*function)) {
                queue.take(f64::INFINITY, |parcel| outgoing.entry(function).or_default().push(parcel));
            }
        }
    }

    pub fn step(&mut self, network: &Network, slot: &mut Slot) {
        // Every VM decides from the same moment, before any work moves.
        let announce = |(offered, queues): (&BTreeSet<Function>, &VmQueues)| {
            offered.iter().map(|f| (*f, length(&queues.incoming, *f))).collect()
        };
        let announced: Vec<Vec<(Function, f64)>> = self.offered.iter().zip(&self.vms).map(announce).collect();
        let vms = 0..network.vms.len();
        let processing: Vec<_> = vms.clone().map(|vm| self.processing(network, vm)).collect();
        let sending: Vec<_> = vms.flat_map(|vm| self.sending(network, vm, &announced)).collect();

        for (link, next, rate) in sending {
            let queue = self.vms[network.links[link].from].outgoing.entry(next).or_default();
            queue.take(rate, |(progress, amount)| slot.sent.push((link, progress, amount)));
        }
        for (index, (VmQueues { incoming, outgoing }, rates)) in
            self.vms.iter_mut().zip(processing).enumerate()
        {
            for (position, rate) in rates.into_iter().enumerate().filter(|(_, rate)| *rate > 0.0) {
                slot.processed.push((index, position, rate));
                incoming.entry(network.vms[index].functions[position].0).or_default().take(
                    rate,
                    |(progress, amount)| match network.onward(progress) {
                        Some(onward) => {
                            outgoing.entry(network.function(onward)).or_default().push((onward, amount))
                        }
                        None => slot.delivered += amount,
                    },
                );
            }
        }
        for &(link, progress, amount) in &slot.sent {
            self.arrive(network.links[link].to, network.function(progress), progress, amount);
        }
    }

    fn processing(&self, network: &Network, vm: usize) -> Vec<f64> {
        let own = &self.vms[vm];
        let ahead = |function| self.weight.map_or(0.0, |_| own.ahead(network, function));
        let see = |&(function, price)| Processing {
            price,
            waiting: length(&own.incoming, function),
            ahead: ahead(function),
        };
        let functions: Vec<_> = network.vms[vm].functions.iter().map(see).collect();
        decide::process(self.weight.unwrap_or(0.0), network.vms[vm].capacity, &functions)
    }

    /// The link, the next function and the rate of everything that `vm` sends.
    fn sending(
        &self,
        network: &Network,
        vm: usize,
        announced: &[Vec<(Function, f64)>],
    ) -> Vec<(usize, Function, f64)> {
        let (nexts, lengths): (Vec<Function>, Vec<f64>) =
            self.vms[vm].outgoing.iter().map(|(next, queue)| (*next, queue.length())).unzip();
        let links = &self.links_from[vm];
        let mut ways = Vec::with_capacity(2 * links.len());
        for (position, link) in links.iter().map(|index| network.links[*index]).enumerate() {
            for &(function, waiting_there) in &announced[link.to] {
                if let Some(queue) = nexts.iter().position(|next| *next == function) {
                    ways.push(Sending { queue, link: position, price: link.price, waiting_there });
                }
            }
        }
        let capacities = links.iter().map(|index| network.links[*index].capacity).collect();
        let rates = decide::send(self.weight.unwrap_or(0.0), lengths, capacities, &ways);
        let used = ways.iter().zip(rates).filter(|(_, rate)| *rate > 0.0);
        used.map(|(way, rate)| (links[way.link], nexts[way.queue], rate)).collect()
    }
}
