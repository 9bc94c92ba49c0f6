//! How long each policy takes to simulate 20,000 slots of 50 fully linked VMs.

use std::time::Instant;

use chainweir_algorithms::backpressure::simulate::{Run, Simulation};
use chainweir_algorithms::backpressure::{Policy, Tuning, generate};

const RUNS: usize = 5;
const TARGET: f64 = 3.0;

fn main() {
    let problem = generate::linear(50, 75.0, 1.0, 1);
    let mut times = Policy::NAMES.map(|_| Vec::new());
    // Interleaved, so that a slow spell of the machine falls on every policy alike.
    for seed in 0..RUNS as u64 {
        for ((_, policy), times) in Policy::NAMES.into_iter().zip(&mut times) {
            let start = Instant::now();
            std::hint::black_box(
                Simulation::new(&problem, Run { policy, tuning: Tuning::default(), rearrange: false, seed })
                    .last(),
            );
            times.push(start.elapsed().as_secs_f64());
        }
    }
    println!("Seconds for 20,000 slots of 50 VMs, over {RUNS} runs\n");
    println!("{:18}{:>8}{:>8}{:>8}{:>16}", "", "least", "median", "most", "most / 3 s");
    for ((name, _), mut times) in Policy::NAMES.into_iter().zip(times) {
        times.sort_by(f64::total_cmp);
        println!(
            "{name:18}{:8.2}{:8.2}{:8.2}{:16.2}",
            times[0],
            times[RUNS / 2],
            times[RUNS - 1],
            times[RUNS - 1] / TARGET
        );
    }
}
