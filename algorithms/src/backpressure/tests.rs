use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::by_chain::decide::{Offer, Stock, allocate};
use super::by_function::decide::{self, Processing, Sending};
use super::simulate::{Arrival, Figures, Problem, Run, Simulation, Traced};
use super::*;

#[test]
fn a_vm_serves_the_lowest_weight_first_and_leaves_what_is_not_worth_its_price() {
    // At V = 2 the weights are 2 - (5 - 1) = -2, 2 - 3 = -1, 4 - 10 = -6 and 8 - 8 = 0.
    let functions = [(1.0, 5.0, 1.0), (1.0, 3.0, 0.0), (2.0, 10.0, 0.0), (4.0, 8.0, 0.0)];
    let functions = functions.map(|(price, waiting, ahead)| Processing { price, waiting, ahead });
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

#[test]
fn under_quadratic_prices_a_resource_serves_one_chain_at_the_closed_form_rate() {
    let rates = |exclusive, queues: [f64; 2], capacity| {
        // Falls of 6 and 4 at a price of 0.5 ask for rates of 6 and 4.
        let mut offers = [(0, 6.0), (1, 4.0)]
            .map(|(way, fall)| (0.0, Offer { way, queue: way, resource: 0, meter: 0, price: 0.5, fall }));
        let (mut stock, mut rates) =
            (Stock { queues: queues.into(), resources: vec![capacity], meters: vec![0.0] }, [0.0; 2]);
        allocate(Pricing::Quadratic, exclusive, &mut offers, &mut stock, |way, rate| rates[way] = rate);
        rates
    };
    assert_eq!(rates(true, [9.0, 9.0], 10.0), [6.0, 0.0]);
    assert_eq!(rates(true, [9.0, 9.0], 5.0), [5.0, 0.0]);
    assert_eq!(rates(true, [1.0, 9.0], 10.0), [1.0, 0.0]);
    assert_eq!(rates(false, [1.0, 9.0], 10.0), [1.0, 3.0]);
}

/// Three units a slot from a free source, to VMs that each have a capacity and a fixed price.
fn fork(pricing: Pricing, vms: &[(f64, f64)]) -> Problem {
    let source = Vm { capacity: 10.0, functions: vec![(0, 0.0)] };
    let hosts = vms.iter().map(|(capacity, _)| Vm { capacity: *capacity, functions: vec![(1, 0.0)] });
    let links = (1..=vms.len()).map(|to| Link { from: 0, to, capacity: 4.0, price: 0.0 }).collect();
    Problem {
        network: Network {
            vms: [source].into_iter().chain(hosts).collect(),
            links,
            chains: vec![vec![0, 1]],
            pricing,
            sideways: false,
        },
        most_functions: vec![1; 1 + vms.len()],
        arrivals: vec![Arrival { chain: 0, vm: 0, amount: [3.0, 3.0] }],
        slots: 20_000,
        trace: (1..).zip(vms).map(|(vm, (_, price))| (Traced::Processing(vm, None), vec![*price])).collect(),
        ..Problem::default()
    }
}

fn run(policy: Policy, weight: Option<f64>) -> Run {
    Run { policy, tuning: Tuning { weight, delay: None }, rearrange: false, seed: 1 }
}

fn steady(problem: &Problem, run: Run) -> Figures {
    Figures::steady(&Simulation::new(problem, run).collect::<Vec<_>>())
}

#[test]
fn each_priced_policy_finds_an_optimum_that_is_known_by_hand() {
    // The cheap VM takes 2 units at 0.1, and the dear one 1 at 0.5. Squared, at prices 1 and 2, they take 2 and 1.
    let (linear, quadratic) = (
        fork(Pricing::Linear, &[(3.0, 0.5), (2.0, 0.1)]),
        fork(Pricing::Quadratic, &[(9.0, 1.0), (9.0, 2.0)]),
    );
    for policy in [Policy::Backpressure, Policy::DualGradient, Policy::LearnAndAdapt, Policy::Adaptive] {
        let cost = steady(&linear, run(policy, None)).cost;
        assert!((cost - 0.7).abs() < 0.015, "{policy:?}: {cost}");
    }
    for policy in [Policy::DualGradient, Policy::LearnAndAdapt, Policy::Adaptive] {
        let cost = steady(&quadratic, run(policy, None)).cost;
        assert!((cost - 6.0).abs() < 0.15, "{policy:?}: {cost}");
    }
    assert!(steady(&linear, run(Policy::PriceBlind, None)).cost > 0.8);
}

#[test]
fn with_the_weight_the_cost_falls_and_the_backlog_grows() {
    let cases = [
        (generate::linear(6, 18.0, 1.0, 1), Policy::Backpressure, 25.0),
        (generate::quadratic(7, 15.0, 1), Policy::DualGradient, 1.0),
    ];
    for (problem, policy, least) in cases {
        let [low, middle, high] =
            [1.0, 4.0, 16.0].map(|factor| steady(&problem, run(policy, Some(factor * least))));
        assert!(high.delivered > 0.99 * high.arrived, "{high:?}");
        assert!(low.cost > middle.cost && middle.cost > high.cost, "{low:?} {middle:?} {high:?}");
        assert!((2.5..8.0).contains(&(high.backlog / middle.backlog)), "{middle:?} {high:?}");
    }
}

#[test]
fn adaptive_behaves_the_same_in_other_units() {
    for problem in [generate::linear(6, 18.0, 1.0, 2), generate::quadratic(7, 15.0, 2)] {
        // Powers of two, so that rounding is the same too.
        let (work, money) = (1_048_576.0, 1.0 / 4096.0);
        let mut other = problem.clone().with_load(work);
        other.network.vms.iter_mut().for_each(|vm| vm.capacity *= work);
        other.network.links.iter_mut().for_each(|link| link.capacity *= work);
        let price = money / problem.network.pricing.cost(1.0, work);
        (other.processing_price, other.link_price) =
            (problem.processing_price.map(|end| end * price), problem.link_price.map(|end| end * price));
        let [usual, other] = [&problem, &other].map(|problem| steady(problem, run(Policy::Adaptive, None)));
        assert!(
            (other.cost / money / usual.cost - 1.0).abs() < 1e-9
                && (other.backlog / work / usual.backlog - 1.0).abs() < 1e-9
        );
    }
}

#[test]
fn adaptive_holds_its_delay_target_and_pays_for_a_shorter_one() {
    let problem = generate::linear(6, 18.0, 1.0, 3);
    let [short, long] = [25.0, 200.0].map(|delay| {
        let figures = steady(
            &problem,
            Run { tuning: Tuning { weight: None, delay: Some(delay) }, ..run(Policy::Adaptive, None) },
        );
        assert!((figures.backlog / figures.arrived / delay - 1.0).abs() < 0.1, "{figures:?}");
        figures.cost
    });
    assert!(short > 1.05 * long);
}

#[test]
fn adaptive_follows_a_step_in_the_load() {
    let busy = generate::quadratic(7, 15.0, 4);
    let mut stepped = busy.clone();
    for (index, arrival) in busy.arrivals.iter().enumerate() {
        let mean = f64::midpoint(arrival.amount[0], arrival.amount[1]);
        stepped.trace.push((
            Traced::Arrival(index),
            (0..20_000).map(|slot| if slot < 7000 { mean / 5.0 } else { mean }).collect(),
        ));
    }
    let [always, after_step] = [&busy, &stepped].map(|problem| steady(problem, run(Policy::Adaptive, None)));
    assert!(
        (after_step.cost / always.cost - 1.0).abs() < 0.02 && after_step.backlog < 1.1 * always.backlog,
        "{always:?} {after_step:?}"
    );
}

#[test]
fn adaptive_recovers_from_an_overload_and_from_a_spike_in_prices() {
    let during = |slots: std::ops::Range<usize>, then: f64, otherwise: f64| {
        (0..20_000).map(|slot| if slots.contains(&slot) { then } else { otherwise }).collect::<Vec<_>>()
    };
    let overloaded = |factor: f64| {
        let mut problem = generate::quadratic(7, 15.0, 4);
        let means =
            problem.arrivals.iter().map(|arrival| f64::midpoint(arrival.amount[0], arrival.amount[1]));
        let trace = |(index, mean)| (Traced::Arrival(index), during(2000..2500, factor * mean, mean));
        problem.trace = means.enumerate().map(trace).collect();
        problem
    };
    let dear_at_first = |factor: f64| Problem {
        trace: (0..6).map(|vm| (Traced::Processing(vm, None), during(0..1, factor * 0.3, 0.3))).collect(),
        ..generate::linear(6, 14.0, 1.0, 1)
    };
    for pair in [[1.0, 3.0].map(overloaded), [1.0, 100.0].map(dear_at_first)] {
        let [calm, disturbed] = pair.map(|problem| steady(&problem, run(Policy::Adaptive, None)));
        assert!((disturbed.cost / calm.cost - 1.0).abs() < 0.02, "{calm:?} {disturbed:?}");
    }
}

#[test]
fn no_policy_sends_work_into_a_dead_end() {
    // Both middle VMs run the second function, but only one has a link onward.
    let mut problem = fork(Pricing::Linear, &[(5.0, 1.0), (5.0, 0.1)]);
    problem.network.vms.push(Vm { capacity: 5.0, functions: vec![(2, 0.0)] });
    problem.network.links.push(Link { from: 1, to: 3, capacity: 5.0, price: 0.0 });
    (problem.network.chains, problem.most_functions) = (vec![vec![0, 1, 2]], vec![1; 4]);
    for (_, policy) in Policy::NAMES {
        let figures = steady(&problem, run(policy, None));
        assert!(figures.delivered > 0.99 * figures.arrived, "{policy:?}: {figures:?}");
    }
}

#[test]
fn installing_relieves_a_first_function_and_ignores_an_unlinked_vm() {
    // Three units arrive at a VM that can process two. One neighbour is empty, and the last VM has no links.
    let mut problem = fork(Pricing::Linear, &[(9.0, 1.0), (9.0, 1.0)]);
    let network = &mut problem.network;
    (network.vms[0].capacity, network.vms[2].functions, network.sideways) = (2.0, Vec::new(), true);
    network.links.push(Link { from: 2, to: 1, capacity: 4.0, price: 0.0 });
    network.vms.push(Vm { capacity: 9.0, functions: vec![(0, 0.0)] });
    problem.most_functions.push(1);
    let figures = steady(&problem, Run { rearrange: true, ..run(Policy::Adaptive, None) });
    assert!(figures.delivered > 0.99 * figures.arrived, "{figures:?}");
}

#[test]
fn installing_keeps_stable_a_load_that_the_fixed_placement_cannot_carry() {
    // The last function is on one VM, which cannot process the 24 units. Another VM has a spare copy of the second.
    let mut problem = generate::linear(8, 24.0, 1.0, 1);
    problem.network.chains = vec![vec![0, 1, 2]];
    let placement = [0, 0, 1, 1, 1, 1, 1, 2];
    problem.network.vms =
        placement.map(|function| Vm { capacity: 20.0, functions: vec![(function, 0.0)] }).into();
    (problem.most_functions, problem.arrivals) =
        (vec![1; 8], [0, 1].map(|vm| Arrival { chain: 0, vm, amount: [0.0, 24.0] }).into());
    for (_, policy) in Policy::NAMES {
        let [fixed, moving] =
            [false, true].map(|rearrange| steady(&problem, Run { rearrange, ..run(policy, None) }));
        assert!(fixed.delivered <= 20.0 + 1e-9, "{policy:?}: {fixed:?}");
        assert!(
            moving.delivered > 0.99 * moving.arrived && moving.backlog < 200.0 * moving.arrived,
            "{policy:?}: {moving:?}"
        );
    }
}

fn problems() -> impl Strategy<Value = Problem> {
    (any::<bool>(), 5..10_usize, 1.0..60.0, 0.0..1.0, any::<u64>()).prop_map(
        |(squared, vms, load, connectivity, seed)| {
            let problem = if squared {
                generate::quadratic(vms, load, seed)
            } else {
                generate::linear(vms, load, connectivity, seed)
            };
            Problem {
                slots: 600,
                most_functions: problem
                    .most_functions
                    .iter()
                    .zip([0, 1].iter().cycle())
                    .map(|(most, more)| most + more)
                    .collect(),
                ..problem
            }
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn work_is_conserved_and_every_function_keeps_a_place_within_the_limits(problem in problems(), policy in 0..5_usize, rearrange: bool) {
        let mut simulation = Simulation::new(&problem, Run { rearrange, ..run(Policy::NAMES[policy].1, None) });
        let mut inside = 0.0;
        while let Some(slot) = simulation.next() {
            inside += slot.arrived - slot.delivered;
            prop_assert!((slot.backlog - inside).abs() < 1e-6 * inside.max(1.0));
            let vms = &simulation.network().vms;
            prop_assert!(vms.iter().zip(&problem.most_functions).all(|(vm, most)| vm.functions.len() <= *most));
            prop_assert!(problem.network.chains[0].iter().all(|function| vms.iter().any(|vm| vm.runs(*function))));
        }
    }

    #[test]
    fn capacities_hold_in_every_slot_and_only_work_that_is_there_moves(problem in problems(), policy in 0..5_usize) {
        let mut network = problem.network.clone();
        network.vms.iter_mut().flat_map(|vm| &mut vm.functions).for_each(|(function, price)| *price = 0.1 + 0.1 * *function as f64);
        network.links.iter_mut().for_each(|link| link.price = 0.05 * link.from.abs_diff(link.to) as f64);
        let mut system = System::new(&network, Policy::NAMES[policy].1, Tuning { weight: Some(5.0), delay: Some(10.0) });
        for _ in 0..100 {
            problem.arrivals.iter().for_each(|arrival| system.arrive(&network, arrival.vm, arrival.chain, arrival.amount[1]));
            let (before, slot) = (system.work(), system.step(&network));
            for (index, vm) in network.vms.iter().enumerate() {
                let processed: f64 = slot.processed.iter().filter(|done| done.0 == index).map(|done| done.2).sum();
                let sent: f64 = slot.sent.iter().filter(|sent| network.links[sent.0].from == index).map(|sent| sent.2).sum();
                let there: f64 = before.iter().filter(|work| work.vm == index).map(|work| work.amount).sum();
                prop_assert!(processed <= vm.capacity + 1e-9 && processed + sent <= there + 1e-6);
            }
            for (index, link) in network.links.iter().enumerate() {
                let carried = slot.sent.iter().filter(|sent| sent.0 == index);
                prop_assert!(carried.clone().map(|sent| sent.2).sum::<f64>() <= link.capacity + 1e-9);
                prop_assert!(carried.into_iter().all(|sent| network.vms[link.to].runs(network.function(sent.1))));
            }
        }
    }
}
