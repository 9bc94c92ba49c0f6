//! Routing `least-loaded`: shares by capacity, tilted toward the instances with the least load.

use chainweir_algorithms::shares::least_loaded;

use super::damping::Damper;
use super::{Routing, RoutingView, Weights, capacities};

#[derive(Default)]
pub struct LeastLoaded(Damper);

impl Routing for LeastLoaded {
    fn weights(&mut self, view: &RoutingView<'_>) -> Weights {
        let target = view.by_function(|function, members| {
            let loads: Vec<Option<f64>> =
                members.iter().map(|member| Some(member.usage?.recent.busy())).collect();
            // An unknown load is not an idle one, so it counts as the mean of the others.
            let known = loads.iter().flatten();
            let mean = known.clone().sum::<f64>() / known.count().max(1) as f64;
            least_loaded(
                &capacities(function, members),
                &loads.iter().map(|load| load.unwrap_or(mean)).collect::<Vec<_>>(),
            )
        });
        self.0.smooth(view, target)
    }
}
