//! One VM's decisions in one slot: the minimum of its part of the Lagrangian (equations 20 and 21).
//!
//! An [`Offer`] holds only the fall in the multiplier from one of the VM's own queues to the next,
//! which is its own or a neighbour's. Nothing else of the network is in reach here.

use crate::backpressure::Pricing;

/// One way to move work out of one of a VM's queues.
#[derive(Clone, Copy, Debug)]
pub struct Offer {
    /// Tells the caller which it was.
    pub way: usize,
    /// Indices into the VM's [`Stock`].
    pub queue: usize,
    pub resource: usize,
    pub meter: usize,
    pub price: f64,
    /// What a unit of work is worth here, less what it is worth there.
    pub fall: f64,
}

/// What a VM has left in this slot.
#[derive(Clone, Debug, Default)]
pub struct Stock {
    /// The work in each of its queues.
    pub queues: Vec<f64>,
    /// The capacity of its processor and of each of its links.
    pub resources: Vec<f64>,
    /// The rate so far on each thing that has a price.
    pub meters: Vec<f64>,
}

impl Offer {
    pub fn is_worthwhile(&self, pricing: Pricing) -> bool {
        self.fall > if pricing == Pricing::Linear { self.price } else { 0.0 }
    }

    /// The rate at which one more unit would cost as much as it gains, within the capacity.
    fn best_rate(&self, pricing: Pricing, stock: &Stock) -> f64 {
        let capacity = stock.resources[self.resource];
        match pricing {
            Pricing::Quadratic if self.price > 0.0 => {
                (self.fall / (2.0 * self.price) - stock.meters[self.meter]).clamp(0.0, capacity)
            }
            _ => capacity,
        }
    }
}

/// Takes the worthwhile `offers`, the best first, and tells `take` each rate.
///
/// With `exclusive`, a processor or link serves one chain in a slot, as in the paper, and offers rank
/// by their queue-price weight (W). Otherwise what one leaves goes to the next, and they rank by unit.
pub fn allocate(
    pricing: Pricing,
    exclusive: bool,
    offers: &mut [(f64, Offer)],
    stock: &mut Stock,
    mut take: impl FnMut(usize, f64),
) {
    for (gain, offer) in offers.iter_mut() {
        let rate = offer.best_rate(pricing, stock);
        *gain = match (exclusive, pricing) {
            (true, _) => offer.fall * rate - pricing.cost(offer.price, rate),
            (false, Pricing::Linear) => offer.fall - offer.price,
            (false, Pricing::Quadratic) => offer.fall,
        };
    }
    offers.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.way.cmp(&b.1.way)));
    for (_, offer) in offers.iter() {
        let rate = offer.best_rate(pricing, stock).min(stock.queues[offer.queue]);
        if rate > 0.0 {
            stock.queues[offer.queue] -= rate;
            stock.meters[offer.meter] += rate;
            stock.resources[offer.resource] =
                if exclusive { 0.0 } else { stock.resources[offer.resource] - rate };
            take(offer.way, rate);
        }
    }
}
