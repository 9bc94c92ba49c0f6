//! Turns real drops, backlog and heat into extra work for the shadow queues.
//!
//! They show that an instance's capacity was overestimated, or that pinned flows use it up. The extra
//! work takes up its shadow capacity, so its share of new flows falls. It builds up for as long as the
//! instance does worse than its siblings, and fades slowly, so that the estimate is tried again.

use std::collections::BTreeMap;

use chainweir_common::names::InstanceName;
use chainweir_common::plan::Moment;

use super::{Member, RoutingView};
use crate::snapshot::{Usage, busy_levels};

/// Seconds in which a burden falls to about a third, if nothing feeds it.
const FADING: f64 = 20.0;
/// Enough to leave an instance next to nothing.
const HEAVIEST: f64 = 8.0;

#[derive(Default)]
pub struct Burdens {
    last: Moment,
    /// Each as a part of its function's whole load.
    by_instance: BTreeMap<InstanceName, f64>,
}

impl Burdens {
    pub fn update(&mut self, view: &RoutingView<'_>) {
        let seconds = view.now.saturating_sub(self.last).as_secs_f64().min(1.0);
        let past = std::mem::take(&mut self.by_instance);
        self.last = view.now;
        for (function, members) in view.ready.iter().filter(|(_, members)| members.len() > 1) {
            let (_, warm) = busy_levels(&view.config.functions[*function]);
            let usages: Vec<Usage> =
                members.iter().map(|member| member.usage.copied().unwrap_or_default()).collect();
            // Packets per second that are too many for it. The backlog counts as work for the next second.
            let excess = |usage: &Usage| {
                let above_warm = usage.recent.offered * (1.0 - warm / usage.recent.busy().max(warm));
                above_warm.max(usage.recent.lost + usage.backlog).min(usage.recent.offered)
            };
            let offered = usages.iter().map(|usage| usage.recent.offered).sum::<f64>().max(1.0);
            // When all are overloaded alike, shifting flows gains nothing.
            let common = usages.iter().map(excess).sum::<f64>() / offered;
            for (member, usage) in members.iter().zip(&usages) {
                let worse = (excess(usage) - common * usage.recent.offered) / offered;
                let kept = past.get(member.name).map_or(0.0, |burden| burden * (-seconds / FADING).exp());
                self.by_instance
                    .insert(member.name.clone(), (kept + 2.0 * seconds * worse).clamp(0.0, HEAVIEST));
            }
        }
    }

    pub fn of(&self, members: &[Member<'_>]) -> Vec<f64> {
        members.iter().map(|member| self.by_instance.get(member.name).copied().unwrap_or(0.0)).collect()
    }
}
