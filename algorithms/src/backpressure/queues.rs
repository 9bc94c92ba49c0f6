//! The queues of a network, and their step from one slot to the next (equations 3 and 4).

use std::collections::BTreeMap;

use super::decide::{self, Processing, Sending};
use super::fifo::{Fifo, Parcel};
use super::{Function, Network, Progress};

#[derive(Clone, Debug, Default)]
struct VmQueues {
    /// By the function that the work waits for (Q).
    incoming: BTreeMap<Function, Fifo>,
    /// By the next function, and then by the one just run (q).
    outgoing: BTreeMap<Function, BTreeMap<Function, Fifo>>,
}

impl VmQueues {
    fn waiting(&self, function: Function) -> f64 {
        self.incoming.get(&function).map_or(0.0, Fifo::length)
    }

    fn finished(&self, function: Function) -> f64 {
        self.outgoing.values().filter_map(|by_origin| by_origin.get(&function)).map(Fifo::length).sum()
    }
}

fn length(queues: &BTreeMap<Function, Fifo>) -> f64 {
    queues.values().map(Fifo::length).sum()
}

/// What happened in one slot.
#[derive(Clone, Debug, Default)]
pub struct Slot {
    /// Each amount of work that crossed a link, with the link's index.
    pub sent: Vec<(usize, Progress, f64)>,
    /// How much each VM processed.
    pub processed: Vec<f64>,
    /// Work that left the network.
    pub delivered: f64,
    /// The price of all processing and sending (Φ).
    pub cost: f64,
}

/// All the work in a network. Its capacities and prices may change between slots, but not its shape.
#[derive(Clone, Debug)]
pub struct Queues {
    vms: Vec<VmQueues>,
    links_from: Vec<Vec<usize>>,
}

impl Queues {
    /// Empty queues for `network`.
    pub fn new(network: &Network) -> Self {
        let mut links_from = vec![Vec::new(); network.vms.len()];
        for (index, link) in network.links.iter().enumerate() {
            links_from[link.from].push(index);
        }
        Self { vms: vec![VmQueues::default(); network.vms.len()], links_from }
    }

    /// New work of `chain` arrives at `vm`, which runs the chain's first function (R).
    pub fn arrive(&mut self, network: &Network, vm: usize, chain: usize, amount: f64) {
        let queue = self.vms[vm].incoming.entry(network.chains[chain][0]).or_default();
        queue.push((Some(Progress { chain, step: 0 }), amount));
    }

    /// Adds work that only takes up `function` at `vm`, and goes no further.
    pub fn burden(&mut self, vm: usize, function: Function, amount: f64) {
        self.vms[vm].incoming.entry(function).or_default().push((None, amount));
    }

    /// All the work that waits.
    pub fn backlog(&self) -> f64 {
        self.vms.iter().map(|vm| length(&vm.incoming) + vm.outgoing.values().map(length).sum::<f64>()).sum()
    }

    /// Runs one slot. A larger `weight` (V) buys a lower cost with longer queues.
    pub fn step(&mut self, network: &Network, weight: f64) -> Slot {
        // Every VM decides from the same moment, before any work moves.
        let vms = 0..network.vms.len();
        let processing: Vec<_> = vms.clone().map(|vm| self.processing(network, vm, weight)).collect();
        let sending: Vec<_> = vms.flat_map(|vm| self.sending(network, vm, weight)).collect();

        let mut slot = Slot::default();
        let mut in_flight: Vec<(usize, Function, Parcel)> = Vec::new();
        for (index, next, rate) in sending {
            let link = network.links[index];
            slot.cost += link.price * rate;
            // The paper leaves open which of the queues toward one function gives way; each does in proportion.
            let queues = self.vms[link.from].outgoing.entry(next).or_default();
            let share = rate / length(queues);
            for queue in queues.values_mut() {
                queue.take(queue.length() * share.min(1.0), |parcel| {
                    slot.sent.extend(parcel.0.map(|progress| (index, progress, parcel.1)));
                    in_flight.push((link.to, next, parcel));
                });
            }
        }
        for ((vm, queues), rates) in network.vms.iter().zip(&mut self.vms).zip(processing) {
            slot.processed.push(rates.iter().sum());
            for (&(function, price), rate) in vm.functions.iter().zip(rates) {
                slot.cost += price * rate;
                queues.incoming.entry(function).or_default().take(rate, |(progress, amount)| {
                    let onward = progress.map(|Progress { chain, step }| Progress { chain, step: step + 1 });
                    match onward.and_then(|onward| network.chains[onward.chain].get(onward.step)) {
                        Some(next) => {
                            queues
                                .outgoing
                                .entry(*next)
                                .or_default()
                                .entry(function)
                                .or_default()
                                .push((onward, amount));
                        }
                        None => slot.delivered += amount,
                    }
                });
            }
        }
        for (vm, function, parcel) in in_flight {
            self.vms[vm].incoming.entry(function).or_default().push(parcel);
        }
        slot
    }

    fn processing(&self, network: &Network, vm: usize, weight: f64) -> Vec<f64> {
        let own = &self.vms[vm];
        let see = |&(function, price)| Processing {
            price,
            waiting: own.waiting(function),
            finished: own.finished(function),
        };
        let functions: Vec<_> = network.vms[vm].functions.iter().map(see).collect();
        decide::process(weight, network.vms[vm].capacity, &functions)
    }

    /// The link, the next function and the rate of everything that `vm` sends.
    fn sending(&self, network: &Network, vm: usize, weight: f64) -> Vec<(usize, Function, f64)> {
        let (nexts, lengths): (Vec<Function>, Vec<f64>) =
            self.vms[vm].outgoing.iter().map(|(next, queues)| (*next, length(queues))).unzip();
        let links = &self.links_from[vm];
        let mut ways = Vec::new();
        for (position, link) in links.iter().map(|index| network.links[*index]).enumerate() {
            for (function, _) in &network.vms[link.to].functions {
                if let Ok(queue) = nexts.binary_search(function) {
                    let waiting_there = self.vms[link.to].waiting(*function);
                    ways.push(Sending { queue, link: position, price: link.price, waiting_there });
                }
            }
        }
        let capacities = links.iter().map(|index| network.links[*index].capacity).collect();
        let rates = decide::send(weight, lengths, capacities, &ways);
        let used = ways.iter().zip(rates).filter(|(_, rate)| *rate > 0.0);
        used.map(|(way, rate)| (links[way.link], nexts[way.queue], rate)).collect()
    }
}
