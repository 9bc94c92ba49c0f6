//! Random problems of the two papers' kinds, of any size.

use fastrand::Rng;

use super::simulate::{Arrival, Problem};
use super::{Link, Network, Pricing, Vm};

/// The first paper's setting: two functions on each of `vms`, chains of four, linear prices from 0.1 to
/// 0.5, capacities of 20, and `load` arrivals per slot. Each link exists with the chance `connectivity`.
pub fn linear(vms: usize, load: f64, connectivity: f64, seed: u64) -> Problem {
    let mut dice = Rng::with_seed(seed);
    // Each function has as many VMs as the next, give or take one.
    let vm = |index: usize| {
        let second = if index.is_multiple_of(2) { dice.usize(1..4) } else { 1 + (index / 4) % 3 };
        Vm { capacity: 20.0, functions: vec![(index % 4, 0.0), ((index + second) % 4, 0.0)] }
    };
    let network = Network {
        vms: (0..vms).map(vm).collect(),
        chains: vec![vec![0, 1, 2, 3], vec![1, 3, 2, 0]],
        ..Network::default()
    };
    let problem = Problem {
        network,
        most_functions: vec![2; vms],
        processing_price: [0.1, 0.5],
        link_price: [0.1, 0.5],
        ..Problem::default()
    };
    complete(problem, load, connectivity, &mut dice, |_| 20.0)
}

/// The second paper's setting: one function on each of `vms`, chains of three, quadratic prices from 0.1
/// to 1, capacities from 10 to 20, moves between VMs of one function, and `load` arrivals per slot.
pub fn quadratic(vms: usize, load: f64, seed: u64) -> Problem {
    let mut dice = Rng::with_seed(seed);
    let capacity = |dice: &mut Rng| f64::from(dice.u8(10..=20));
    let hosts = (0..vms)
        .map(|index| Vm { capacity: capacity(&mut dice), functions: vec![(2 - index % 3, 0.0)] })
        .collect();
    let chains = vec![vec![0, 1, 2], vec![2, 0, 1]];
    let network =
        Network { vms: hosts, chains, pricing: Pricing::Quadratic, sideways: true, links: Vec::new() };
    let problem = Problem {
        network,
        most_functions: vec![1; vms],
        processing_price: [0.1, 1.0],
        link_price: [0.1, 1.0],
        ..Problem::default()
    };
    complete(problem, load, 1.0, &mut dice, capacity)
}

/// Adds the links and the arrivals. However few links are asked for, each VM gets one to every function.
fn complete(
    mut problem: Problem,
    load: f64,
    connectivity: f64,
    dice: &mut Rng,
    capacity: impl Fn(&mut Rng) -> f64,
) -> Problem {
    let Network { vms, links, chains, .. } = &mut problem.network;
    for (from, vm) in vms.iter().enumerate() {
        let mut ends: Vec<usize> =
            (0..vms.len()).filter(|to| *to == from || dice.f64() < connectivity).collect();
        for function in &chains[0] {
            if !ends.iter().any(|to| vms[*to].runs(*function)) {
                ends.extend(
                    dice.choice((0..vms.len()).filter(|to| vms[*to].runs(*function)).collect::<Vec<_>>()),
                );
            }
        }
        links.extend(ends.into_iter().map(|to| Link {
            from,
            to,
            capacity: if to == from { vm.capacity } else { capacity(dice) },
            price: 0.0,
        }));
    }
    for (chain, functions) in chains.iter().enumerate() {
        let entries: Vec<usize> = (0..vms.len()).filter(|vm| vms[*vm].runs(functions[0])).collect();
        let amount = [0.0, 2.0 * load / (chains.len() * entries.len()) as f64];
        problem.arrivals.extend(entries.into_iter().map(|vm| Arrival { chain, vm, amount }));
    }
    Problem { slots: 20_000, ..problem }
}
