//! Placement `spread`: the node with the fewest instances of the function, then with the fewest of all.

use super::{Candidate, Placement};

pub struct Spread;

impl Placement for Spread {
    fn choose(&mut self, candidates: &[Candidate<'_>]) -> usize {
        let crowding = |index: &usize| {
            (candidates[*index].siblings, candidates[*index].instances, candidates[*index].node)
        };
        (0..candidates.len()).min_by_key(crowding).unwrap_or(0)
    }
}
