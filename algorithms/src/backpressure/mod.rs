//! Drift-plus-penalty processing and routing: Algorithm 1 of the backpressure paper.
//!
//! Work is a fluid that waits in queues, one for each function at each VM, whatever its chain. In
//! every slot each VM serves the queues whose pressure outweighs the price. `decide` is that rule,
//! and [`Queues`] carries its decisions out.

mod decide;
mod fifo;
mod queues;
#[cfg(test)]
mod tests;

pub use self::queues::{Queues, Slot};

/// A function's index.
pub type Function = usize;

/// The VMs, the links between them and the chains that cross them.
#[derive(Clone, Debug, Default)]
pub struct Network {
    /// The VMs.
    pub vms: Vec<Vm>,
    /// The one-way links. A link from a VM to itself lets work stay for its next function.
    pub links: Vec<Link>,
    /// The functions of each chain, in order.
    pub chains: Vec<Vec<Function>>,
}

/// A place where functions run.
#[derive(Clone, Debug)]
pub struct Vm {
    /// The most that it processes in a slot (δ max).
    pub capacity: f64,
    /// Its functions, each with this slot's price for a unit of work (β).
    pub functions: Vec<(Function, f64)>,
}

/// A way for processed work to reach its next function.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    /// The sending VM.
    pub from: usize,
    /// The receiving VM.
    pub to: usize,
    /// The most that it carries in a slot (u max).
    pub capacity: f64,
    /// This slot's price for a unit of work (α).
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
