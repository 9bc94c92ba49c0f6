//! Prints a row of measurements each second, and the controller's decisions between the rows.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use chainweir::lab::{Lab, Load, Rates};
use chainweir_common::plan::Phase;
use chainweir_controller::api::{Event, Status};

use crate::operate::sentence;
use crate::output::Output;
use crate::tables::percent;

const WATCHED: &str = "inspect";

/// One second of the demo.
#[derive(Clone, Copy, Default)]
pub struct Row {
    pub rates: Rates,
    /// The instances of `inspect`, draining ones too.
    pub instances: usize,
}

pub struct Timeline<'a> {
    lab: &'a Lab,
    load: Load,
    output: Output,
    stop: &'a AtomicBool,
    start: Instant,
    second: u32,
    last_event: i64,
    peak: usize,
}

impl<'a> Timeline<'a> {
    pub fn start(lab: &'a Lab, mut load: Load, output: Output, stop: &'a AtomicBool) -> Result<Self> {
        let last_event = lab.ask::<Vec<Event>>("events")?.last().map_or(0, |event| event.id);
        output.progress("\ntime   offered  delivered   instances of inspect: load, and share of new flows");
        output.progress("     packets/s  packets/s");
        load.read();
        Ok(Self { lab, load, output, stop, start: Instant::now(), second: 0, last_event, peak: 0 })
    }

    pub fn phase(&self, title: &str, rate: f64) {
        self.output.progress(&format!("-- {title}"));
        self.load.set_rate(rate);
    }

    /// The most instances that were ready at once.
    pub fn peak(&self) -> usize {
        self.peak
    }

    /// Goes on for `seconds`, or until a row is `enough`, and gives the last row.
    pub fn run(&mut self, seconds: u32, enough: impl Fn(&Row) -> bool) -> Result<Row> {
        let mut row = Row::default();
        for _ in 0..seconds {
            row = self.next_row()?;
            if enough(&row) {
                break;
            }
        }
        Ok(row)
    }

    fn next_row(&mut self) -> Result<Row> {
        self.second += 1;
        std::thread::sleep(Duration::from_secs(self.second.into()).saturating_sub(self.start.elapsed()));
        ensure!(!self.stop.load(Ordering::Relaxed), "interrupted");
        let (rates, status) = (self.load.read(), self.lab.status()?);
        for event in self.lab.ask::<Vec<Event>>("events")? {
            if event.id > self.last_event {
                self.output.progress(&format!("{:28}> {}", "", sentence(&event)));
                self.last_event = event.id;
            }
        }
        let instances = || status.instances.iter().filter(|instance| instance.function.as_str() == WATCHED);
        self.peak = self.peak.max(instances().filter(|instance| instance.state == Phase::Ready).count());
        let row = Row { rates, instances: instances().count() };
        self.output.progress(&format!(
            "{:>3}s {:>9.0} {:>10.0}   {}  {}",
            self.second,
            rates.offered,
            rates.delivered,
            row.instances,
            cells(&status)
        ));
        Ok(row)
    }
}

fn cells(status: &Status) -> String {
    let steps = || status.chains.iter().flat_map(|chain| &chain.steps);
    let instances = status.instances.iter().filter(|instance| instance.function.as_str() == WATCHED);
    let cells = instances.map(|instance| {
        let share = steps()
            .find_map(|step| step.split.get(&instance.name))
            .filter(|_| instance.state == Phase::Ready);
        let load = instance.load.map_or("-".to_owned(), percent);
        format!(
            "[{} {load:>4} {:>4}]",
            instance.node,
            share.map_or(instance.state.to_string(), |share| percent(*share))
        )
    });
    cells.collect::<Vec<_>>().join(" ")
}
