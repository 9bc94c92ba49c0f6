//! The demo: overloads a chain in a lab, lets it recover, and judges the control loop by what was measured.

mod summary;
mod timeline;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use chainweir::lab::{Connections, Lab, Load, SERVER};
use chainweir_node::program::interruption;

use self::summary::{ConnectionCounts, Delivered, InstanceCounts, Summary};
use self::timeline::{Row, Timeline};
use crate::output::Output;

const CONFIGURATION: &str = include_str!("chainweir.toml");
/// Offered loads, in what one instance of `inspect` can carry.
const LIGHT: f64 = 0.05;
const HEAVY: f64 = 2.2;
/// Opened once before the overload, and once during it.
const CONNECTIONS: usize = 25;

pub async fn run(output: Output) -> Result<()> {
    chainweir_node::check_host().await?;
    let (interrupted, stop) = (interruption()?, Arc::new(AtomicBool::new(false)));
    let mut work = tokio::task::spawn_blocking({
        let stop = stop.clone();
        move || in_lab(output, &stop)
    });
    let summary = tokio::select! {
        outcome = &mut work => outcome??,
        () = interrupted => {
            stop.store(true, Ordering::Relaxed);
            let _ = work.await;
            bail!("interrupted; the lab has been removed");
        }
    };
    output.result(&summary, Summary::text)?;
    ensure!(summary.passed, "the control loop did not do its job: {}", summary.failures.join("; "));
    Ok(())
}

fn in_lab(output: Output, stop: &AtomicBool) -> Result<Summary> {
    let start = Instant::now();
    output.progress("A lab of network namespaces, in which two nodes run the real daemons:\n");
    output.progress("  client -- node a ==VXLAN== node b -- server      chain: firewall, inspect, nat\n");
    let mut lab = Lab::new(&std::env::current_exe()?, 2)?;
    lab.start(CONFIGURATION)?;
    let outcome = play(&lab, output, stop);
    lab.close()?;
    let (instances, connections, delivered) = outcome?;
    Ok(Summary::of(instances, connections, delivered, start.elapsed()))
}

fn play(
    lab: &Lab,
    output: Output,
    stop: &AtomicBool,
) -> Result<(InstanceCounts, ConnectionCounts, Delivered)> {
    // Machines differ, so the loads are set by what this one can do.
    lab.order("scale inspect 1")?;
    let mut load = Load::start(lab, 0.0);
    let capacity = load.saturate().delivered;
    ensure!(capacity > 0.0, "the chain carries no packets\n{}", lab.logs());
    output.progress(&format!(
        "One instance of inspect, limited to a fifth of a core, carries {capacity:.0} packets/s here."
    ));
    load.set_rate(LIGHT * capacity);
    lab.wait_for("the measurement to pass", |status| {
        status.instances.iter().all(|one| one.load.is_some_and(|load| load < 0.8))
    })?;
    lab.order("scale inspect auto")?;

    let mut timeline = Timeline::start(lab, load, output, stop)?;
    let mut connections = Connections::default();
    connections.open(&lab.client, SERVER, CONNECTIONS).context("cannot connect through the chain")?;
    timeline.phase(
        &format!("A light load of UDP, and {CONNECTIONS} TCP connections that stay open"),
        LIGHT * capacity,
    );
    let start = timeline.run(3, |_| false)?.instances;

    // The connections talk all the while, on a thread of their own, since they stall in the overload.
    let (wanted, done) = (AtomicBool::new(false), AtomicBool::new(false));
    let (rows, talked) = std::thread::scope(|scope| {
        let talker = scope.spawn(|| talk(lab, &mut connections, &wanted, &done));
        let rows = overload_and_recover(&mut timeline, capacity, start, &wanted);
        done.store(true, Ordering::Relaxed);
        (rows, talker.join().map_err(|_| anyhow!("the connections' thread crashed")))
    });
    let (grown, end) = rows?;
    talked??;
    let broken = connections.opened() - connections.still_echoing();
    Ok((
        InstanceCounts { start, peak: timeline.peak(), end: end.instances },
        ConnectionCounts { opened: connections.opened(), broken },
        Delivered { offered: grown.rates.offered, one_instance: capacity, grown: grown.rates.delivered },
    ))
}

/// Gives the last row of the overload, and the last of all.
fn overload_and_recover(
    timeline: &mut Timeline<'_>,
    capacity: f64,
    start: usize,
    more_connections: &AtomicBool,
) -> Result<(Row, Row)> {
    timeline.phase(&format!("The load rises to {HEAVY} times what one instance carries"), HEAVY * capacity);
    timeline.run(8, |row| row.instances > start && row.rates.delivered > 0.9 * row.rates.offered)?;
    more_connections.store(true, Ordering::Relaxed);
    let grown = timeline.run(4, |_| false)?;
    timeline.phase("The load falls again", LIGHT * capacity);
    Ok((grown, timeline.run(18, |row| row.instances <= start)?))
}

fn talk(lab: &Lab, connections: &mut Connections, more: &AtomicBool, done: &AtomicBool) -> Result<()> {
    while !done.load(Ordering::Relaxed) {
        if more.swap(false, Ordering::Relaxed) {
            connections
                .open(&lab.client, SERVER, CONNECTIONS)
                .context("cannot connect through the grown chain")?;
        }
        connections.still_echoing();
        std::thread::sleep(Duration::from_millis(700));
    }
    Ok(())
}
