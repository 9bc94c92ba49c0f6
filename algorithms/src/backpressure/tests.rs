use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::decide::{self, Processing, Sending};
use super::*;

#[test]
fn a_vm_serves_the_lowest_weight_first_and_leaves_what_is_not_worth_its_price() {
    // At V = 2 the weights are 2 - (5 - 1) = -2, 2 - 3 = -1, 4 - 10 = -6 and 8 - 8 = 0.
    let functions = [(1.0, 5.0, 1.0), (1.0, 3.0, 0.0), (2.0, 10.0, 0.0), (4.0, 8.0, 0.0)];
    let functions = functions.map(|(price, waiting, finished)| Processing { price, waiting, finished });
    assert_eq!(decide::process(2.0, 12.0, &functions), [2.0, 0.0, 10.0, 0.0]);
    assert_eq!(decide::process(2.0, 99.0, &functions), [5.0, 3.0, 10.0, 0.0]);
}

#[test]
fn a_vm_fills_the_link_with_the_lowest_weight_first() {
    // With 10 to send at V = 1 the weights are 1 - (10 - 4) = -5, 3 - 10 = -7 and 1 - (10 - 9) = 0.
    let ways = [(0, 1.0, 4.0), (1, 3.0, 0.0), (2, 1.0, 9.0)];
    let ways = ways.map(|(link, price, waiting_there)| Sending { queue: 0, link, price, waiting_there });
    assert_eq!(decide::send(1.0, vec![10.0], vec![3.0, 6.0, 9.0], &ways), [3.0, 6.0, 0.0]);
}

/// A source that feeds two VMs, each given as capacity and price. Gives the means of the second
/// half: the two VMs' rates, the cost and the backlog.
fn fork(vms: [(f64, f64); 2], arrivals: f64, weight: f64) -> ([f64; 2], f64, f64) {
    let source = Vm { capacity: 10.0, functions: vec![(0, 0.0)] };
    let [first, second] = vms.map(|(capacity, price)| Vm { capacity, functions: vec![(1, price)] });
    let links = [1, 2].map(|to| Link { from: 0, to, capacity: 4.0, price: 0.0 }).to_vec();
    let network = Network { vms: vec![source, first, second], links, chains: vec![vec![0, 1]] };
    let mut queues = Queues::new(&network);
    let (mut rates, mut cost, mut backlog) = ([0.0; 2], 0.0, 0.0);
    for slot in 0..4000 {
        queues.arrive(&network, 0, 0, arrivals);
        let done = queues.step(&network, weight);
        if slot >= 2000 {
            rates = [rates[0] + done.processed[1] / 2000.0, rates[1] + done.processed[2] / 2000.0];
            cost += done.cost / 2000.0;
            backlog += queues.backlog() / 2000.0;
        }
    }
    (rates, cost, backlog)
}

#[test]
fn a_load_near_the_joint_capacity_is_carried_with_short_queues() {
    let (rates, _, backlog) = fork([(3.0, 0.0), (1.0, 0.0)], 3.9, 0.0);
    assert!((rates[0] + rates[1] - 3.9).abs() < 0.01, "{rates:?}");
    assert!(backlog < 40.0, "{backlog}");
}

#[test]
fn a_larger_weight_nears_the_least_cost_with_longer_queues() {
    // The cheap VM can take 2 of the 3 units, so the least cost is 2 * 1 + 1 * 5.
    let (_, hasty_cost, hasty_backlog) = fork([(3.0, 5.0), (2.0, 1.0)], 3.0, 0.0);
    let (_, cost, backlog) = fork([(3.0, 5.0), (2.0, 1.0)], 3.0, 20.0);
    assert!((cost - 7.0).abs() < 0.05, "{cost}");
    assert!(hasty_cost > 8.0 && backlog > 5.0 * hasty_backlog, "{hasty_cost} {hasty_backlog} {backlog}");
}

fn networks() -> impl Strategy<Value = Network> {
    let vms = prop::collection::vec((0.1..5.0, 0.0..2.0), 3..6);
    let chains = prop::collection::vec(prop::collection::vec(0..3_usize, 1..4), 1..4);
    (vms, chains, 0.1..5.0).prop_map(|(vms, chains, capacity)| {
        let count = vms.len();
        let vm = |(index, (capacity, price))| Vm {
            capacity,
            functions: vec![(index % 3, price), ((index + 1) % 3, price)],
        };
        let links = (0..count * count).map(|n| Link {
            from: n / count,
            to: n % count,
            capacity,
            price: (n % 3) as f64,
        });
        Network { vms: vms.into_iter().enumerate().map(vm).collect(), links: links.collect(), chains }
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn work_is_conserved_and_capacities_hold_in_every_slot(network in networks(), rate in 0.1..3.0, weight in 0.0..5.0) {
        let mut queues = Queues::new(&network);
        let mut inside = 0.0;
        for _ in 0..60 {
            for (chain, functions) in network.chains.iter().enumerate() {
                queues.arrive(&network, functions[0], chain, rate);
                inside += rate;
            }
            let slot = queues.step(&network, weight);
            inside -= slot.delivered;
            prop_assert!((queues.backlog() - inside).abs() < 1e-6);
            prop_assert!(network.vms.iter().zip(&slot.processed).all(|(vm, done)| *done <= vm.capacity + 1e-9));
            for (index, link) in network.links.iter().enumerate() {
                let carried: f64 = slot.sent.iter().filter(|sent| sent.0 == index).map(|sent| sent.2).sum();
                prop_assert!(carried <= link.capacity + 1e-9);
            }
        }
    }
}
