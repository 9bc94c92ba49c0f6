//! Online processing and routing of chained work, from queue lengths and prices.
//!
//! Work is a fluid that waits in queues at VMs. In every slot, each VM serves the queues whose
//! pressure outweighs the price. `by_function` has the first paper's queues, and `by_chain` the
//! second's. In both, `decide` is given only what one VM can see. `install` changes the placement,
//! and `simulate` runs all of it against random arrivals and prices.

mod by_chain;
mod by_function;
pub mod generate;
pub mod install;
mod network;
pub mod simulate;
#[cfg(test)]
mod tests;

use self::by_chain::{ChainQueues, Multipliers};
use self::by_function::FunctionQueues;
pub use self::network::{Function, Link, Network, Pricing, Progress, Vm};

/// A way to decide what each VM processes and sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// The papers' baseline: the longest queue first, whatever the price.
    PriceBlind,
    /// Algorithm 1 of the first paper: drift plus penalty, on one queue for each function.
    Backpressure,
    /// Algorithm 1 of the second paper: the stochastic dual gradient, on queues for each chain.
    DualGradient,
    /// Algorithm 2 of the second paper: learnt multipliers, plus the queues.
    LearnAndAdapt,
    /// Ours: multipliers that are learnt from the queues, and steps that scale with traffic and prices.
    Adaptive,
}

impl Policy {
    /// Every policy, with its name.
    pub const NAMES: [(&'static str, Self); 5] = [
        ("price-blind", Self::PriceBlind),
        ("backpressure", Self::Backpressure),
        ("dual-gradient", Self::DualGradient),
        ("learn-and-adapt", Self::LearnAndAdapt),
        ("adaptive", Self::Adaptive),
    ];

    /// Its name.
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }

    /// The weight that its paper uses, for a policy that has one.
    pub fn usual_weight(self, pricing: Pricing) -> Option<f64> {
        match (self, pricing) {
            (Self::PriceBlind | Self::Adaptive, _) => None,
            (Self::Backpressure, _) | (Self::DualGradient, Pricing::Linear) => Some(20.0),
            (Self::DualGradient | Self::LearnAndAdapt, Pricing::Quadratic) => Some(10.0),
            // Its paper has no linear prices, under which the queues must count for much less.
            (Self::LearnAndAdapt, Pricing::Linear) => Some(1000.0),
        }
    }
}

/// How a policy trades cost for backlog. Each uses the one that applies to it, or else its default.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tuning {
    /// V, or 1/ε. More buys a lower cost with longer queues.
    pub weight: Option<f64>,
    /// The backlog that `adaptive` aims for, in slots of arrivals.
    pub delay: Option<f64>,
}

/// What happened in one slot.
#[derive(Clone, Debug, Default)]
pub struct Slot {
    /// Each amount of work that crossed a link, with the link's index.
    pub sent: Vec<(usize, Progress, f64)>,
    /// Each amount that was processed, with the VM and the function's position among that VM's.
    pub processed: Vec<(usize, usize, f64)>,
    /// Work that left the network.
    pub delivered: f64,
}

/// Some work that waits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Work {
    /// Where.
    pub vm: usize,
    /// For which function.
    pub progress: Progress,
    /// Whether it has yet to be sent to a VM for that (q), or is there (Q).
    pub outgoing: bool,
    /// How much.
    pub amount: f64,
}

/// A policy at work on a network, whose capacities and prices may change between slots.
#[derive(Clone, Debug)]
pub struct System {
    queues: Queues,
    slot: Slot,
}

#[derive(Clone, Debug)]
enum Queues {
    ByFunction(FunctionQueues),
    ByChain(Box<ChainQueues>),
}

impl System {
    /// With empty queues.
    pub fn new(network: &Network, policy: Policy, tuning: Tuning) -> Self {
        let weight = tuning.weight.or(policy.usual_weight(network.pricing)).unwrap_or_default();
        let by_chain = |multipliers| Queues::ByChain(Box::new(ChainQueues::new(network, multipliers)));
        let queues = match policy {
            Policy::PriceBlind => Queues::ByFunction(FunctionQueues::new(network, None)),
            Policy::Backpressure => Queues::ByFunction(FunctionQueues::new(network, Some(weight))),
            Policy::DualGradient => by_chain(Multipliers::dual_gradient(weight)),
            Policy::LearnAndAdapt => by_chain(Multipliers::learn_and_adapt(weight, network.pricing)),
            Policy::Adaptive => by_chain(Multipliers::adaptive(tuning.delay, network.pricing)),
        };
        Self { queues, slot: Slot::default() }
    }

    /// New work of `chain` arrives at `vm`, which runs the chain's first function (R).
    pub fn arrive(&mut self, network: &Network, vm: usize, chain: usize, amount: f64) {
        let progress = Progress { chain, step: 0 };
        match &mut self.queues {
            Queues::ByFunction(queues) => queues.arrive(vm, network.function(progress), progress, amount),
            Queues::ByChain(queues) => queues.arrive(vm, progress, amount),
        }
    }

    /// Runs one slot.
    pub fn step(&mut self, network: &Network) -> &Slot {
        self.slot.sent.clear();
        self.slot.processed.clear();
        self.slot.delivered = 0.0;
        match &mut self.queues {
            Queues::ByFunction(queues) => queues.step(network, &mut self.slot),
            Queues::ByChain(queues) => queues.step(network, &mut self.slot),
        }
        &self.slot
    }

    /// The amount of all the work that waits.
    pub fn backlog(&self) -> f64 {
        match &self.queues {
            Queues::ByFunction(queues) => queues.backlog(),
            Queues::ByChain(queues) => queues.backlog(),
        }
    }

    /// All the work that waits.
    pub fn work(&self) -> Vec<Work> {
        match &self.queues {
            Queues::ByFunction(queues) => queues.work(),
            Queues::ByChain(queues) => queues.work(),
        }
    }

    /// Whether unprocessed work moves between VMs of one function. Only the queues by chain let it.
    fn moves_sideways(&self, network: &Network) -> bool {
        network.sideways && matches!(self.queues, Queues::ByChain(_))
    }

    /// Follows a change of the functions that VMs run. Work that waited for one that is gone is sent on.
    pub fn follow(&mut self, network: &Network) {
        match &mut self.queues {
            Queues::ByFunction(queues) => queues.follow(network),
            Queues::ByChain(queues) => queues.follow(network),
        }
    }
}
