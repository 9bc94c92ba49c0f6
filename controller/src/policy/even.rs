//! Routing `even`: the same share for every instance, whatever its load.

use super::{Routing, RoutingView, Weights};

pub struct Even;

impl Routing for Even {
    fn weights(&mut self, view: &RoutingView<'_>) -> Weights {
        view.by_function(|_, members| vec![1.0; members.len()])
    }

    fn rebalances(&self) -> bool {
        false
    }
}
