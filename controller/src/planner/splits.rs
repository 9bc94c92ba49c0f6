//! Turns the routing policy's weights into splits, and leaves alone those that have hardly changed.

use std::collections::BTreeMap;

use chainweir_algorithms::shares::apportion;
use chainweir_common::plan::{Reason, Split, WHOLE};
use chainweir_common::slice::Step;

use super::{Draft, Memory};
use crate::policy::Routing;

/// A smaller change is not worth a plan.
const WORTH_A_PLAN: u16 = WHOLE / 100;
/// A smaller change since the last event is not worth another.
const WORTH_AN_EVENT: u16 = WHOLE / 10;

pub(super) fn split(
    draft: &mut Draft<'_>,
    routing: &mut dyn Routing,
    memory: &mut Memory,
    new_routing: bool,
) {
    let super::Inputs { config, orders, .. } = draft.inputs;
    let view = draft.view();
    let weights = routing.weights(&view);
    let least = if new_routing { 1 } else { WORTH_A_PLAN };

    let mut changes = Vec::new();
    for chain in &config.chains {
        let planned = &draft.plan.chains[&chain.name];
        for (index, function) in chain.through.iter().enumerate() {
            let (step, members) = (
                Step { chain: chain.name.clone(), index },
                view.ready.get(function).map_or(&[][..], Vec::as_slice),
            );
            let to_split = |mut weights: Vec<f64>| -> Split {
                weights.resize(members.len(), 0.0);
                members.iter().map(|member| member.name.clone()).zip(apportion(&weights, WHOLE)).collect()
            };
            let split = to_split(weights.get(&(step.clone(), None)).cloned().unwrap_or_default());
            let of_step = weights.range((step.clone(), None)..).take_while(|((other, _), _)| *other == step);
            let own: BTreeMap<_, _> = of_step
                .filter_map(|((_, sender), weights)| Some((sender.clone()?, to_split(weights.clone()))))
                .collect();
            let senders =
                own.keys().chain(planned.sender_splits.get(&index).into_iter().flat_map(BTreeMap::keys));
            let moved = senders
                .map(|sender| distance(planned.split(index, sender), own.get(sender).unwrap_or(&split)));
            if moved.chain([distance(&planned.splits[index], &split)]).any(|distance| distance >= least) {
                changes.push((step, function, split, own));
            }
        }
    }

    for (step, function, split, own) in changes {
        let announced = memory.announced.entry(step.clone()).or_default();
        let news = new_routing || distance(announced, &split) >= WORTH_AN_EVENT;
        // A first and only instance takes everything, which goes without saying.
        let minor = !news || (announced.is_empty() && split.len() == 1);
        if news {
            announced.clone_from(&split);
        }
        let shares: Vec<String> = split
            .iter()
            .map(|(name, weight)| format!("{name} {:.0}%", 100.0 * f64::from(*weight) / f64::from(WHOLE)))
            .collect();
        let text = if split.is_empty() {
            format!("has no ready instance of {function}")
        } else {
            format!("splits new flows by routing {}: {}", orders.policy.routing, shares.join(", "))
        };
        draft.plan.reasons.push(Reason { subject: step.chain.to_string(), text, minor });
        if let Some(chain) = draft.plan.chains.get_mut(&step.chain) {
            chain.splits[step.index] = split;
            chain.sender_splits.insert(step.index, own);
            chain.sender_splits.retain(|_, own| !own.is_empty());
        }
    }
}

/// The largest change of one weight. With other instances, it is the whole.
fn distance(before: &Split, after: &Split) -> u16 {
    if !before.keys().eq(after.keys()) {
        return WHOLE;
    }
    before.values().zip(after.values()).map(|(before, after)| before.abs_diff(*after)).max().unwrap_or(0)
}
