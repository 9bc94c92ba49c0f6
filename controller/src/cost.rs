//! What the fleet's traffic costs per second, at the present prices.

use std::collections::BTreeMap;

use chainweir_common::config::Chain;
use chainweir_common::names::NodeName;
use chainweir_common::plan::{Plan, WHOLE};

use crate::planner::Inputs;

const MEGABIT: f64 = 1e6;

/// Instances are priced by their measured traffic. That on links is not measured, and is reckoned from the splits.
pub fn rate(inputs: Inputs<'_>, plan: &Plan) -> f64 {
    let Inputs { config, orders, snapshot, .. } = inputs;
    let cost =
        |price: f64, bits: f64| price * (bits / MEGABIT).powi(if config.squared_prices { 2 } else { 1 });
    let measured = plan
        .instances
        .iter()
        .filter_map(|(name, instance)| Some((&instance.node, snapshot.usage(name)?.recent.bits)));
    let processing: f64 = measured.map(|(node, bits)| cost(orders.prices.of_node(node), bits)).sum();

    let mut links = BTreeMap::new();
    for chain in config.chains.iter().filter(|_| orders.prices.has_links()) {
        add_crossings(inputs, plan, chain, &mut links);
    }
    processing
        + links.into_iter().map(|((from, to), bits)| cost(orders.prices.of_link(from, to), bits)).sum::<f64>()
}

fn add_crossings<'a>(
    inputs: Inputs<'_>,
    plan: &'a Plan,
    chain: &'a Chain,
    links: &mut BTreeMap<(&'a NodeName, &'a NodeName), f64>,
) {
    let Some(planned) = plan.chains.get(&chain.name) else { return };
    let first = plan.instances_of(&chain.through[0]).filter_map(|(name, _)| inputs.snapshot.usage(name));
    let (bits, packets) = first.fold((0.0, 0.0), |(bits, packets), usage| {
        (bits + usage.recent.bits, packets + usage.recent.offered)
    });
    let arrivals = inputs.snapshot.arrivals.get(&chain.name).copied().unwrap_or(0.0);

    let mut senders = BTreeMap::from([(&chain.ends[0].node, arrivals * bits / f64::max(packets, 1.0))]);
    for index in 0..chain.through.len() {
        let mut receivers = BTreeMap::new();
        for (from, bits) in senders {
            for (name, weight) in planned.split(index, from) {
                let (to, part) = (&plan.instances[name].node, bits * f64::from(*weight) / f64::from(WHOLE));
                *links.entry((from, to)).or_default() += part;
                *receivers.entry(to).or_default() += part;
            }
        }
        senders = receivers;
    }
    for (from, bits) in senders {
        *links.entry((from, &chain.ends[1].node)).or_default() += bits;
    }
}
