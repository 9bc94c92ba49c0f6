//! How long new flows still go to an instance after it has failed.
//!
//! The client opens a UDP flow every millisecond through two instances of `inspect`. One is killed or
//! frozen, and the time runs until the last flow that was lost.

use std::net::UdpSocket;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use chainweir::lab::{CONTROLLER, Lab, SERVER};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

const RUNS: usize = 9;
const PORT: u16 = 5000;
const WATCHED: Duration = Duration::from_millis(1500);
const CONFIGURATION: &str = r#"
    policy = { routing = "even", scaling = "off" }
    functions.inspect = { builtin = "inspect", min = 2 }
    chains.web = { from = "a:west", to = "EXIT", through = ["inspect"] }
"#;

/// What is measured, the number of nodes, the signal, and the target in milliseconds. With one node
/// the controller is stopped first. With two, the victim is the only instance on the far node.
const CASES: [(&str, u8, Signal, f64); 4] = [
    ("a process dies; its own node, no controller", 1, Signal::SIGKILL, 100.0),
    ("a process dies; another node", 2, Signal::SIGKILL, 1000.0),
    ("a process hangs; its own node, no controller", 1, Signal::SIGSTOP, 1000.0),
    ("a process hangs; another node", 2, Signal::SIGSTOP, 1000.0),
];

fn main() -> Result<()> {
    let mut times = CASES.map(|_| Vec::new());
    // Interleaved, so that a slow spell of the machine falls on every case alike.
    for run in 0..RUNS {
        for ((_, nodes, signal, _), times) in CASES.iter().zip(&mut times) {
            times.push(measure(*nodes, *signal, run)?.as_secs_f64() * 1000.0);
        }
    }
    println!("Milliseconds until the last new flow that was lost, over {RUNS} runs\n");
    println!("{:46}{:>8}{:>8}{:>8}{:>8}{:>16}", "", "least", "median", "most", "target", "most / target");
    for ((what, _, _, target), mut times) in CASES.into_iter().zip(times) {
        times.sort_by(f64::total_cmp);
        let (least, median, most) = (times[0], times[RUNS / 2], times[RUNS - 1]);
        println!("{what:46}{least:8.0}{median:8.0}{most:8.0}{target:8.0}{:16.2}", most / target);
    }
    Ok(())
}

fn measure(nodes: u8, signal: Signal, run: usize) -> Result<Duration> {
    let mut lab = Lab::new(Path::new(env!("CARGO_BIN_EXE_chainweir")), nodes)?;
    let victim = lab.start(CONFIGURATION)?.instances[1].pid.context("the instance has no process")?;
    if nodes == 1 {
        lab.stop(CONTROLLER, Signal::SIGTERM)?;
    }
    let server = lab.server.inside(|| UdpSocket::bind((SERVER, PORT)))?;
    server.set_nonblocking(true)?;

    // The failure falls at another point of the probes' and the audit's cycles in each run.
    let before = 200 + 111 * run;
    let (mut sent, mut arrived, mut failed) = (Vec::new(), Vec::new(), None);
    while failed.is_none_or(|at: Instant| at.elapsed() < WATCHED) {
        if sent.len() == before {
            failed = Some(Instant::now());
            kill(Pid::from_raw(victim.cast_signed()), signal)?;
        }
        let flow = lab.client.inside(|| UdpSocket::bind(("0.0.0.0", 10_000 + sent.len() as u16)))?;
        sent.push(Instant::now());
        flow.send_to(b"", (SERVER, PORT))?;
        std::thread::sleep(Duration::from_millis(1));
        while let Ok((_, from)) = server.recv_from(&mut [0]) {
            arrived.push(usize::from(from.port() - 10_000));
        }
    }
    // The very last may still be on their way.
    let lost: Vec<usize> = (0..sent.len() - 50).filter(|flow| !arrived.contains(flow)).collect();
    ensure!(lost.first().is_none_or(|first| first + 50 >= before), "flows were lost before the failure");
    Ok(lost
        .last()
        .zip(failed)
        .map_or(Duration::ZERO, |(last, failed)| sent[*last].saturating_duration_since(failed)))
}
