//! The multipliers of `adaptive`.
//!
//! Learn-and-adapt learns its multipliers from imagined decisions, in steps that shrink with time and
//! are given in the problem's own units. Here each queue has a target length, and its multiplier is a
//! proportional-integral controller on the distance from it. The integral is the learnt multiplier.
//! It learns from what really happens, and never stops. Lengths are measured against the traffic, and
//! multipliers against the prices paid, so no constant has a unit.

use crate::backpressure::{Network, Pricing, Slot};

/// The backlog to aim for, in slots of arrivals. Linear prices reward waiting for a cheap slot and then
/// using it in full, which takes more.
const LINEAR_DELAY: f64 = 120.0;
const QUADRATIC_DELAY: f64 = 35.0;
/// How far an empty queue lowers its multiplier, as a share of the price of a unit of work. More costs
/// money, and less lets queues run dry when prices are low.
const GAIN: f64 = 0.1;
/// In this many delays, a lasting distance from the target adds as much again to the learnt multiplier.
const PACE: f64 = 0.7;
/// A queue that is fuller than this many targets teaches no faster.
const FULLEST: f64 = 30.0;
/// A queue can be no shorter than empty, however wrong its multiplier. So once it has been short for this
/// many delays, it unlearns faster: by `HURRY` times the usual pace for each further delay.
const PATIENCE: f64 = 3.0;
const HURRY: f64 = 2.0;

#[derive(Clone, Debug)]
pub struct Adaptive {
    delay: f64,
    /// Running means per slot.
    arrivals: f64,
    cost: f64,
    processed: f64,
    /// For each queue.
    histories: Vec<History>,
}

/// What keeps a learnt multiplier from winding up in an overload, or staying high after one.
#[derive(Clone, Copy, Debug, Default)]
struct History {
    /// The running mean of the queue's length.
    length: f64,
    /// For how many delays it has been below its target.
    short_for: f64,
}

impl History {
    /// How fast to learn from this slot's `length`, in gains. Below 0 is downward.
    fn lesson(&mut self, length: f64, target: f64, delay: f64) -> f64 {
        let excess = length / target - 1.0;
        self.length += (length - self.length) / delay.max(1.0);
        self.short_for = if excess < 0.0 { self.short_for + 1.0 / delay } else { 0.0 };
        if excess < 0.0 {
            excess * (HURRY * (self.short_for - PATIENCE)).max(1.0)
        } else if length < self.length {
            // It is draining, so its multiplier is high enough already.
            0.0
        } else {
            excess.min(FULLEST)
        }
    }
}

impl Adaptive {
    pub fn new(delay: Option<f64>, pricing: Pricing) -> Self {
        let delay = delay.unwrap_or(if pricing == Pricing::Linear { LINEAR_DELAY } else { QUADRATIC_DELAY });
        Self { delay, arrivals: 0.0, cost: 0.0, processed: 0.0, histories: Vec::new() }
    }

    /// For when the queues are no longer the same.
    pub fn forget_histories(&mut self) {
        self.histories.clear();
    }

    /// The weight of the `slot`th value in a mean over about `delays`.
    fn freshness(&self, slot: f64, delays: f64) -> f64 {
        1.0 / slot.min(delays * self.delay).max(1.0)
    }

    /// What one more unit of work costs at one step, going by what has been paid. While little has,
    /// it goes by the prices asked.
    fn unit_price(&self, network: &Network) -> f64 {
        let processing = network.vms.iter().flat_map(|vm| &vm.functions).map(|(_, price)| *price);
        let prices =
            processing.chain(network.links.iter().map(|link| link.price)).filter(|price| *price > 0.0);
        let (sum, count) = prices.fold((0.0, 0.0), |(sum, count), price| (sum + price, count + 1.0));
        if count == 0.0 {
            // Only the order of the multipliers matters.
            return 1.0;
        }
        let paid = if self.processed > 0.0 { self.cost / self.processed } else { 0.0 };
        match network.pricing {
            Pricing::Linear => paid.max(0.25 * sum / count),
            Pricing::Quadratic => {
                2.0 * paid.max(0.25 * sum / count * self.arrivals / network.vms.len() as f64)
            }
        }
    }

    pub fn values(
        &mut self,
        network: &Network,
        slot: f64,
        learnt: &mut [f64],
        lengths: &[f64],
        arrived: f64,
    ) -> Vec<f64> {
        self.arrivals += self.freshness(slot, 2.0) * (arrived - self.arrivals);
        let target = (self.delay * self.arrivals / lengths.len() as f64).max(f64::MIN_POSITIVE);
        let gain = GAIN * self.unit_price(network);
        if self.histories.is_empty() {
            self.histories = lengths.iter().map(|&length| History { length, short_for: 0.0 }).collect();
        }
        let value = |((learnt, length), history): ((&mut f64, &f64), &mut History)| {
            let value = *learnt + gain * ((length / target).min(1e6) - 1.0);
            let lesson = history.lesson(*length, target, self.delay);
            *learnt = (*learnt + gain * lesson / (PACE * self.delay)).max(0.0);
            value
        };
        learnt.iter_mut().zip(lengths).zip(&mut self.histories).map(value).collect()
    }

    pub fn observe(&mut self, network: &Network, slot: f64, done: &Slot) {
        let freshness = self.freshness(slot, 4.0);
        self.cost += freshness * (network.cost(done) - self.cost);
        self.processed +=
            freshness * (done.processed.iter().map(|(_, _, amount)| amount).sum::<f64>() - self.processed);
    }
}
