//! Judges from probes and counters whether an instance passes packets.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

/// A stall of the daemon itself must not look like silence, so time alone does not convict.
const LEAST_MISSES: u32 = 4;

/// The probes that an instance's counters hold, and its traffic should not.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ProbeCounts {
    pub sent: u64,
    pub returned: u64,
}

struct Lane {
    token: u64,
    last_sign: Instant,
    misses: u32,
    /// Whether a probe has come back since the lane was last silent.
    answering: bool,
    /// Packets that had come out toward the exit at the last look.
    output: u64,
}

pub struct Pulse {
    lanes: Vec<Lane>,
    pub counts: ProbeCounts,
}

impl Pulse {
    pub fn new(lanes: usize, counts: ProbeCounts) -> Self {
        let lane = |_| Lane {
            token: fastrand::u64(..),
            last_sign: Instant::now(),
            misses: 0,
            answering: false,
            output: 0,
        };
        Self { lanes: (0..lanes).map(lane).collect(), counts }
    }

    pub fn hear(&mut self, answers: &BTreeMap<u64, u64>) {
        for lane in &mut self.lanes {
            if let Some(count) = answers.get(&lane.token) {
                self.counts.returned += count;
                (lane.last_sign, lane.misses, lane.answering) = (Instant::now(), 0, true);
            }
        }
    }

    /// Sends a lane's next probe by `send`. An overloaded instance drops probes like anything else,
    /// so a rise in `output` is a sign of life too.
    pub fn beat(&mut self, lane: usize, output: u64, send: impl FnOnce(u64) -> bool) {
        let lane = &mut self.lanes[lane];
        if std::mem::replace(&mut lane.output, output) != output {
            (lane.last_sign, lane.misses) = (Instant::now(), 0);
        }
        lane.answering &= lane.misses < LEAST_MISSES;
        lane.misses = lane.misses.saturating_add(1);
        self.counts.sent += u64::from(send(lane.token));
    }

    pub fn is_answering(&self) -> bool {
        self.lanes.iter().all(|lane| lane.answering)
    }

    pub fn is_silent(&self, patience: Duration) -> bool {
        self.lanes.iter().any(|lane| lane.misses > LEAST_MISSES && lane.last_sign.elapsed() >= patience)
    }
}
