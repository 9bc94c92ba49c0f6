//! A queue of fluid work that remembers, in order, which chain each part belongs to.

use std::collections::VecDeque;

use crate::backpressure::Progress;

pub type Parcel = (Progress, f64);

#[derive(Clone, Debug, Default)]
pub struct Fifo {
    parcels: VecDeque<Parcel>,
    length: f64,
    /// The total for each place in a chain.
    mix: Vec<Parcel>,
}

impl Fifo {
    pub fn length(&self) -> f64 {
        self.length
    }

    pub fn mix(&self) -> &[Parcel] {
        &self.mix
    }

    /// What comes together has no order, so it joins a like parcel near the end. Otherwise every split
    /// would make more parcels, without end.
    pub fn push(&mut self, (progress, amount): Parcel) {
        self.length += amount;
        add(&mut self.mix, progress, amount);
        let mut behind = 0.0;
        let near_end = self.parcels.iter_mut().rev().take(8).take_while(|parcel| {
            let near = behind <= amount.max(self.length / 64.0);
            behind += parcel.1;
            near
        });
        match near_end.into_iter().find(|parcel| parcel.0 == progress) {
            Some(parcel) => parcel.1 += amount,
            None if amount > 0.0 => self.parcels.push_back((progress, amount)),
            None => {}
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
            add(&mut self.mix, *progress, -part);
            amount -= part;
            *left -= part;
            if *left <= 0.0 {
                self.parcels.pop_front();
            }
        }
        if all {
            self.mix.clear();
        }
    }
}

fn add(mix: &mut Vec<Parcel>, progress: Progress, amount: f64) {
    match mix.iter_mut().find(|total| total.0 == progress) {
        Some(total) => total.1 += amount,
        None => mix.push((progress, amount)),
    }
}
