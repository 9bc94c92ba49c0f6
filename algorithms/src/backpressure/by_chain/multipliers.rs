//! How each policy values the work in a queue.

use super::adaptive::Adaptive;
use super::{Graph, Key};
use crate::backpressure::{Network, Pricing, Slot};

#[derive(Clone, Debug)]
pub struct Multipliers {
    rule: Rule,
    /// For each queue (λ̂).
    learnt: Vec<f64>,
    slots: f64,
}

#[derive(Clone, Debug)]
enum Rule {
    /// λ = εQ
    DualGradient {
        step: f64,
    },
    /// γ = λ̂ + εQ − θ, where λ̂ climbs the dual's gradient in steps of η(t) = `learning`/√t.
    LearnAndAdapt {
        step: f64,
        bias: f64,
        learning: f64,
    },
    Adaptive(Adaptive),
}

impl Multipliers {
    fn of(rule: Rule) -> Self {
        Self { rule, learnt: Vec::new(), slots: 0.0 }
    }

    pub fn dual_gradient(weight: f64) -> Self {
        Self::of(Rule::DualGradient { step: 1.0 / weight })
    }

    pub fn learn_and_adapt(weight: f64, pricing: Pricing) -> Self {
        let step = 1.0 / weight;
        Self::of(match pricing {
            Pricing::Quadratic => {
                Rule::LearnAndAdapt { step, bias: 2.0 * step.sqrt() * step.ln().powi(2), learning: 1.0 }
            }
            // Here rates jump between nothing and the whole capacity, and the paper's steps would be far too large.
            Pricing::Linear => Rule::LearnAndAdapt { step, bias: 1.25 * step.sqrt(), learning: 0.01 },
        })
    }

    pub fn adaptive(delay: Option<f64>, pricing: Pricing) -> Self {
        Self::of(Rule::Adaptive(Adaptive::new(delay, pricing)))
    }

    pub fn is_exclusive(&self) -> bool {
        !matches!(self.rule, Rule::Adaptive(_))
    }

    /// Keeps what was learnt when the queues change. A new one starts from the mean of its kind.
    pub(super) fn carry_over(&mut self, old: &[Key], new: &[Key]) {
        let start = |key: &Key| match old.binary_search(key) {
            Ok(index) => self.learnt[index],
            Err(_) => {
                let alike =
                    old.iter().zip(&self.learnt).filter(|(other, _)| (other.1, other.2) == (key.1, key.2));
                alike.clone().map(|(_, value)| value).sum::<f64>() / alike.count().max(1) as f64
            }
        };
        self.learnt = new.iter().map(start).collect();
        if let Rule::Adaptive(rule) = &mut self.rule
            && old != new
        {
            rule.forget_histories();
        }
    }

    /// This slot's multiplier of each queue. It also learns for the next slot.
    pub(super) fn values(
        &mut self,
        graph: &Graph,
        network: &Network,
        lengths: &[f64],
        arrived: &[f64],
    ) -> Vec<f64> {
        self.slots += 1.0;
        match &mut self.rule {
            Rule::DualGradient { step } => lengths.iter().map(|length| *step * length).collect(),
            Rule::LearnAndAdapt { step, bias, learning } => {
                let values = self
                    .learnt
                    .iter()
                    .zip(lengths)
                    .map(|(learnt, length)| learnt + *step * length - *bias)
                    .collect();
                // Equation 23: how each queue would grow if the learnt multipliers alone decided.
                let mut growth = arrived.to_vec();
                for (way, rate) in graph.decide(network, &self.learnt, None, true) {
                    growth[way.from] -= rate;
                    way.to.into_iter().for_each(|to| growth[to] += rate);
                }
                let stride = *learning / self.slots.sqrt();
                self.learnt
                    .iter_mut()
                    .zip(growth)
                    .for_each(|(learnt, growth)| *learnt = (*learnt + stride * growth).max(0.0));
                values
            }
            Rule::Adaptive(rule) => {
                if self.slots == 1.0 && network.pricing == Pricing::Linear {
                    // From zero, a backlog would have to build up first, and near capacity that is slow to go.
                    self.learnt = graph.cheapest_finish(network);
                }
                rule.values(network, self.slots, &mut self.learnt, lengths, arrived.iter().sum())
            }
        }
    }

    pub(super) fn observe(&mut self, network: &Network, slot: &Slot) {
        if let Rule::Adaptive(rule) = &mut self.rule {
            rule.observe(network, self.slots, slot);
        }
    }
}
