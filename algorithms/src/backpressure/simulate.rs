//! Runs a policy against random or recorded arrivals and prices.

use fastrand::Rng;

use super::install::{self, Notice};
use super::{Function, Network, Policy, System, Tuning};

/// Slots between two rounds of installing and uninstalling.
const ROUND: usize = 100;

/// The ends of a uniform distribution.
pub type Span = [f64; 2];

/// A network and the conditions that it works in.
#[derive(Clone, Debug, Default)]
pub struct Problem {
    /// With a free link from each VM to itself. The prices in it are not used.
    pub network: Network,
    /// The most functions that each VM holds.
    pub most_functions: Vec<usize>,
    /// Where work arrives. From each place it can reach its chain's end.
    pub arrivals: Vec<Arrival>,
    /// The price of each function on each VM is drawn from this in every slot.
    pub processing_price: Span,
    /// So is that of each link between two VMs.
    pub link_price: Span,
    /// How long it runs.
    pub slots: usize,
    /// Recorded values, which take the place of drawn ones, and start again when they run out.
    pub trace: Vec<(Traced, Vec<f64>)>,
}

/// Work of one chain that arrives at one VM.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    /// The chain's index.
    pub chain: usize,
    /// The VM's index.
    pub vm: usize,
    /// How much arrives in a slot.
    pub amount: Span,
}

/// What a recorded series stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Traced {
    /// The amount of the arrival with this index.
    Arrival(usize),
    /// The price on a VM, of one function or of all.
    Processing(usize, Option<Function>),
    /// The price of the link with this index.
    Link(usize),
}

impl Problem {
    /// The same with `factor` times the arrivals.
    pub fn with_load(mut self, factor: f64) -> Self {
        self.arrivals.iter_mut().for_each(|arrival| arrival.amount = arrival.amount.map(|end| end * factor));
        let recorded = self.trace.iter_mut().filter(|(traced, _)| matches!(traced, Traced::Arrival(_)));
        recorded.flat_map(|(_, amounts)| amounts).for_each(|amount| *amount *= factor);
        self
    }

    /// The same with prices that have the same means, and vary by `share` of those to each side.
    pub fn with_price_spread(mut self, share: f64) -> Self {
        for span in [&mut self.processing_price, &mut self.link_price] {
            let mean = f64::midpoint(span[0], span[1]);
            *span = [mean * (1.0 - share), mean * (1.0 + share)];
        }
        self
    }
}

/// How to run a problem.
#[derive(Clone, Copy, Debug)]
pub struct Run {
    /// Who decides.
    pub policy: Policy,
    /// How it trades cost for backlog.
    pub tuning: Tuning,
    /// Whether VMs install and uninstall functions.
    pub rearrange: bool,
    /// With the same seed, every policy meets the same arrivals and link prices.
    pub seed: u64,
}

/// One slot, or the mean of many.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Figures {
    /// What was paid.
    pub cost: f64,
    /// All work in the network at the slot's end.
    pub backlog: f64,
    /// What came in.
    pub arrived: f64,
    /// What left.
    pub delivered: f64,
    /// The functions on all VMs.
    pub instances: f64,
}

impl Figures {
    /// The mean of `slots`.
    pub fn mean(slots: &[Self]) -> Self {
        let mean = |figure: fn(&Self) -> f64| slots.iter().map(figure).sum::<f64>() / slots.len() as f64;
        Self {
            cost: mean(|slot| slot.cost),
            backlog: mean(|slot| slot.backlog),
            arrived: mean(|slot| slot.arrived),
            delivered: mean(|slot| slot.delivered),
            instances: mean(|slot| slot.instances),
        }
    }

    /// The mean of the second half of `slots`.
    pub fn steady(slots: &[Self]) -> Self {
        Self::mean(&slots[slots.len() / 2..])
    }
}

/// A run in progress. It yields the figures of each slot.
pub struct Simulation<'a> {
    problem: &'a Problem,
    rearrange: bool,
    network: Network,
    system: System,
    /// For arrivals, link prices and processing prices, so that a change of placement shifts no other draws.
    dice: [Rng; 3],
    slot: usize,
    /// What each VM has processed per slot of each of its functions, in this round.
    rates: Vec<Vec<f64>>,
}

impl<'a> Simulation<'a> {
    /// Before the first slot.
    pub fn new(problem: &'a Problem, run: Run) -> Self {
        let (network, mut seeds) = (problem.network.clone(), Rng::with_seed(run.seed));
        let (system, dice) = (System::new(&network, run.policy, run.tuning), [(); 3].map(|()| seeds.fork()));
        Self { problem, rearrange: run.rearrange, rates: no_rates(&network), network, system, dice, slot: 0 }
    }

    /// The network, with its present functions and the last slot's prices.
    pub fn network(&self) -> &Network {
        &self.network
    }

    /// Sets this slot's prices, and gives its arrivals.
    fn draw(&mut self) -> Vec<f64> {
        let Self { problem, network, dice: [arrivals, links, processing], .. } = self;
        let draw = |dice: &mut Rng, [low, high]: Span| low + (high - low) * dice.f64();
        let mut amounts: Vec<f64> =
            problem.arrivals.iter().map(|arrival| draw(arrivals, arrival.amount)).collect();
        for link in network.links.iter_mut().filter(|link| link.from != link.to) {
            link.price = draw(links, problem.link_price);
        }
        for (_, price) in network.vms.iter_mut().flat_map(|vm| &mut vm.functions) {
            *price = draw(processing, problem.processing_price);
        }
        for (traced, values) in &problem.trace {
            let value = values[self.slot % values.len()];
            match *traced {
                Traced::Arrival(index) => amounts[index] = value,
                Traced::Link(link) => network.links[link].price = value,
                Traced::Processing(vm, only) => {
                    let priced = network.vms[vm]
                        .functions
                        .iter_mut()
                        .filter(|(function, _)| only.is_none_or(|only| only == *function));
                    priced.for_each(|(_, price)| *price = value);
                }
            }
        }
        amounts
    }

    fn end_round(&mut self) {
        let work = self.system.work();
        let mut notices = Notice::all(&self.network, &work, &self.rates);
        for (notice, most) in notices.iter_mut().zip(&self.problem.most_functions) {
            notice.has_room = notice.incoming.len() < *most;
        }
        for arrival in &self.problem.arrivals {
            let (notice, first) = (&mut notices[arrival.vm], self.network.chains[arrival.chain][0]);
            notice.fixed.insert(first);
            // No outgoing queue stands before a first function. What could move sideways asks in its place.
            if self.system.moves_sideways(&self.network) {
                let waiting = notice.incoming.get(&first).map_or(0.0, |(length, _)| *length);
                *notice.outgoing.entry(first).or_default() += waiting;
            }
        }
        if install::rearrange(&mut self.network, &notices, &work) {
            self.system.follow(&self.network);
        }
        self.rates = no_rates(&self.network);
    }
}

fn no_rates(network: &Network) -> Vec<Vec<f64>> {
    network.vms.iter().map(|vm| vec![0.0; vm.functions.len()]).collect()
}

impl Iterator for Simulation<'_> {
    type Item = Figures;

    fn next(&mut self) -> Option<Figures> {
        if self.slot == self.problem.slots {
            return None;
        }
        if self.rearrange && self.slot > 0 && self.slot.is_multiple_of(ROUND) {
            self.end_round();
        }
        let amounts = self.draw();
        let slot = self.system.step(&self.network);
        let (cost, delivered) = (self.network.cost(slot), slot.delivered);
        for (vm, position, amount) in &slot.processed {
            self.rates[*vm][*position] += amount / ROUND as f64;
        }
        // What arrives in a slot can be processed in the next, as in the papers' queue equations.
        for (arrival, amount) in self.problem.arrivals.iter().zip(&amounts) {
            self.system.arrive(&self.network, arrival.vm, arrival.chain, *amount);
        }
        self.slot += 1;
        let instances = self.network.vms.iter().map(|vm| vm.functions.len()).sum::<usize>() as f64;
        Some(Figures {
            cost,
            // An empty sum is minus zero.
            backlog: self.system.backlog() + 0.0,
            arrived: amounts.iter().sum::<f64>() + 0.0,
            delivered,
            instances,
        })
    }
}
