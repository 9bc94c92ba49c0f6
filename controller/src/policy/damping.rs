//! Moves weights toward a target gradually, so that steady load gives steady splits.

use std::collections::BTreeMap;
use std::time::Duration;

use chainweir_algorithms::shares::normalise;
use chainweir_common::names::InstanceName;
use chainweir_common::plan::Moment;
use chainweir_common::slice::Step;

use super::{RoutingView, Weights};

#[derive(Default)]
pub struct Damper {
    last: Moment,
    shares: Weights,
    members: BTreeMap<Step, Vec<InstanceName>>,
}

impl Damper {
    /// A step whose instances have changed takes its target at once.
    pub fn smooth(&mut self, view: &RoutingView<'_>, mut target: Weights) -> Weights {
        // Longer than the measurements lag, or the loop would chase its own corrections.
        let settling = (5 * view.config.interval).max(Duration::from_secs(1));
        let kept = (-view.now.saturating_sub(self.last).div_duration_f64(settling)).exp();
        self.last = view.now;
        let mut members = BTreeMap::new();
        for (function, ready) in &view.ready {
            let names: Vec<InstanceName> = ready.iter().map(|member| member.name.clone()).collect();
            members.extend(
                view.config.functions[*function].lanes.iter().map(|step| (step.clone(), names.clone())),
            );
        }
        for (key, shares) in &mut target {
            *shares = normalise(shares);
            if let Some(before) =
                self.shares.get(key).filter(|_| members.get(&key.0) == self.members.get(&key.0))
            {
                shares.iter_mut().zip(before).for_each(|(share, before)| *share += kept * (before - *share));
            }
        }
        (self.shares, self.members) = (target.clone(), members);
        target
    }
}
