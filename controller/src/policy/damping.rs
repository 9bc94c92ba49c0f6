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
    shares: BTreeMap<Step, (Vec<InstanceName>, Vec<f64>)>,
}

impl Damper {
    /// A step whose instances have changed takes its target at once.
    pub fn smooth(&mut self, view: &RoutingView<'_>, mut target: Weights) -> Weights {
        // Longer than the measurements lag, or the loop would chase its own corrections.
        let settling = (5 * view.config.interval).max(Duration::from_secs(1));
        let kept = (-view.now.saturating_sub(self.last).div_duration_f64(settling)).exp();
        let mut past = std::mem::take(&mut self.shares);
        self.last = view.now;
        for (function, members) in &view.ready {
            let names: Vec<InstanceName> = members.iter().map(|member| member.name.clone()).collect();
            for step in &view.config.functions[*function].lanes {
                let Some(shares) = target.get_mut(step) else { continue };
                *shares = normalise(shares);
                if let Some((_, before)) = past.remove(step).filter(|(known, _)| *known == names) {
                    shares
                        .iter_mut()
                        .zip(before)
                        .for_each(|(share, before)| *share += kept * (before - *share));
                }
                self.shares.insert(step.clone(), (names.clone(), shares.clone()));
            }
        }
        target
    }
}
