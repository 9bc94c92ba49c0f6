//! VMs, links and chains, and what it costs to use them.

use super::Slot;

/// A function's index.
pub type Function = usize;

/// How the cost of a slot's total rate r, on one link or for one function on one VM, follows from its price.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Pricing {
    /// price × r
    #[default]
    Linear,
    /// price × r²
    Quadratic,
}

impl Pricing {
    /// The cost of `rate`.
    pub fn cost(self, price: f64, rate: f64) -> f64 {
        match self {
            Self::Linear => price * rate,
            Self::Quadratic => price * rate * rate,
        }
    }
}

/// The VMs, the links between them and the chains that cross them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Network {
    /// The VMs.
    pub vms: Vec<Vm>,
    /// The one-way links. A link from a VM to itself lets work stay for its next function.
    pub links: Vec<Link>,
    /// The functions of each chain, in order.
    pub chains: Vec<Vec<Function>>,
    /// How prices become costs.
    pub pricing: Pricing,
    /// Whether unprocessed work may move between VMs that run the same function.
    pub sideways: bool,
}

/// A place where functions run.
#[derive(Clone, Debug, PartialEq)]
pub struct Vm {
    /// The most that it processes in a slot (δ max).
    pub capacity: f64,
    /// Its functions, each with this slot's price.
    pub functions: Vec<(Function, f64)>,
}

impl Vm {
    /// Where `function` is among its own.
    pub fn position(&self, function: Function) -> Option<usize> {
        self.functions.iter().position(|(own, _)| *own == function)
    }

    /// Whether it runs `function`.
    pub fn runs(&self, function: Function) -> bool {
        self.position(function).is_some()
    }
}

/// A way for work to reach another VM.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Link {
    /// The sending VM.
    pub from: usize,
    /// The receiving VM.
    pub to: usize,
    /// The most that it carries in a slot (u max).
    pub capacity: f64,
    /// This slot's price.
    pub price: f64,
}

/// How far along which chain some work is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Progress {
    /// The chain's index.
    pub chain: usize,
    /// The position in it of the next function to run.
    pub step: usize,
}

impl Network {
    /// The function that work at `progress` waits for.
    pub fn function(&self, progress: Progress) -> Function {
        self.chains[progress.chain][progress.step]
    }

    /// Where work is once that function has run, unless it is then done.
    pub fn onward(&self, Progress { chain, step }: Progress) -> Option<Progress> {
        (step + 1 < self.chains[chain].len()).then_some(Progress { chain, step: step + 1 })
    }

    /// Every step of every chain.
    pub fn steps(&self) -> impl Iterator<Item = Progress> {
        self.chains
            .iter()
            .enumerate()
            .flat_map(|(chain, functions)| (0..functions.len()).map(move |step| Progress { chain, step }))
    }

    /// For each VM, the indices of the links that leave it.
    pub fn links_from(&self) -> Vec<Vec<usize>> {
        let mut from = vec![Vec::new(); self.vms.len()];
        for (index, link) in self.links.iter().enumerate() {
            from[link.from].push(index);
        }
        from
    }

    /// For each chain, step and VM: whether work that waits there to be processed can reach the chain's end.
    pub fn can_finish(&self) -> Vec<Vec<Vec<bool>>> {
        let of_chain = |functions: &Vec<Function>| {
            let mut steps: Vec<Vec<bool>> = Vec::new();
            for function in functions.iter().rev() {
                let mut onward = vec![steps.is_empty(); self.vms.len()];
                for link in self.links.iter().filter(|link| steps.last().is_some_and(|next| next[link.to])) {
                    onward[link.from] = true;
                }
                steps.push(
                    self.vms.iter().zip(onward).map(|(vm, onward)| onward && vm.runs(*function)).collect(),
                );
            }
            steps.into_iter().rev().collect()
        };
        self.chains.iter().map(of_chain).collect()
    }

    /// The price of all that happened in `slot` (Φ).
    pub fn cost(&self, slot: &Slot) -> f64 {
        let sent =
            slot.sent.iter().map(|&(link, _, amount)| ((usize::MAX, link), self.links[link].price, amount));
        let processed = slot
            .processed
            .iter()
            .map(|&(vm, position, amount)| ((vm, position), self.vms[vm].functions[position].1, amount));
        let mut uses: Vec<_> = processed.chain(sent).collect();
        if self.pricing == Pricing::Quadratic {
            uses.sort_unstable_by_key(|(meter, ..)| *meter);
        }
        let cost = |uses: &[(_, f64, f64)]| {
            self.pricing.cost(uses[0].1, uses.iter().map(|(_, _, amount)| amount).sum())
        };
        uses.chunk_by(|a, b| a.0 == b.0).map(cost).fold(0.0, |sum, cost| sum + cost)
    }
}
