//! A queue of fluid work that remembers, in order, which chain each part belongs to.

use std::collections::VecDeque;

use super::Progress;

/// An amount of work. Without a [`Progress`] it belongs to no chain, and leaves once processed.
pub(super) type Parcel = (Option<Progress>, f64);

#[derive(Clone, Debug, Default)]
pub(super) struct Fifo {
    parcels: VecDeque<Parcel>,
    length: f64,
}

impl Fifo {
    pub fn length(&self) -> f64 {
        self.length
    }

    pub fn push(&mut self, (progress, amount): Parcel) {
        self.length += amount;
        match self.parcels.back_mut() {
            Some(last) if last.0 == progress => last.1 += amount,
            _ if amount > 0.0 => self.parcels.push_back((progress, amount)),
            _ => {}
        }
    }

    /// Hands the oldest `amount` to `receive`.
    pub fn take(&mut self, mut amount: f64, mut receive: impl FnMut(Parcel)) {
        // Taking all must leave exactly nothing, which a running difference would not.
        let all = amount >= self.length;
        self.length = if all { 0.0 } else { self.length - amount };
        while let Some((progress, left)) = self.parcels.front_mut().filter(|_| all || amount > 0.0) {
            let part = if all { *left } else { left.min(amount) };
            receive((*progress, part));
            amount -= part;
            *left -= part;
            if *left <= 0.0 {
                self.parcels.pop_front();
            }
        }
    }
}
