//! The options of `simulate`, and the cases that they ask for.

use std::path::PathBuf;

use chainweir_algorithms::backpressure::simulate::Problem;
use chainweir_algorithms::backpressure::{Policy, Tuning};
use chainweir_common::hint::choose;

use super::problem::MOST_SLOTS;

#[derive(clap::Args)]
pub struct Options {
    /// A `backpressure` problem, as JSON
    pub file: PathBuf,
    /// One or more of price-blind, backpressure, dual-gradient, learn-and-adapt and adaptive
    #[arg(long, value_name = "NAME,…", value_delimiter = ',', default_value = "adaptive", value_parser = policy)]
    pub policy: Vec<Policy>,
    /// V, or 1/ε: more buys a lower cost with longer queues [default: that of the policy's paper]
    #[arg(long, value_name = "V", allow_negative_numbers = true, value_parser = |text: &str| Parameter::Weight.value(text))]
    pub weight: Option<f64>,
    /// The backlog that adaptive aims for, in slots of arrivals [default: 120, or 35 with quadratic prices]
    #[arg(long, value_name = "SLOTS", allow_negative_numbers = true, value_parser = |text: &str| Parameter::Delay.value(text))]
    pub delay: Option<f64>,
    /// With `queue`, VMs install and uninstall functions
    #[arg(long, value_name = "off|queue", default_value = "off", action = clap::ArgAction::Set, value_parser = scaling)]
    pub scaling: bool,
    /// The first seed
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,
    /// Run this many seeds, and give 95% confidence intervals
    #[arg(long, value_name = "COUNT", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=1000))]
    pub seeds: u64,
    /// How long to run [default: the trace's rows, or else the file's `slots`]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(2..=MOST_SLOTS as u64))]
    pub slots: Option<u64>,
    /// Run each value of weight, delay, load (a factor) or price-spread (0 to 1), such as weight=10,100,1000
    #[arg(long, value_name = "PARAMETER=VALUE,…", value_parser = sweep)]
    pub sweep: Option<Sweep>,
    /// Take arrivals and prices from this CSV file, one row for each slot
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,
    /// Write every slot of every run to this CSV file
    #[arg(long, value_name = "FILE")]
    pub csv: Option<PathBuf>,
    /// Draw cost and backlog in this SVG file: over time, or over the sweep
    #[arg(long, value_name = "FILE")]
    pub plot: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Parameter {
    Weight,
    Delay,
    Load,
    PriceSpread,
}

impl Parameter {
    const NAMES: [(&str, Self); 4] = [
        ("weight", Self::Weight),
        ("delay", Self::Delay),
        ("load", Self::Load),
        ("price-spread", Self::PriceSpread),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }

    fn value(self, text: &str) -> Result<f64, String> {
        let range = match self {
            Self::Weight => 1e-30..=1e30,
            Self::Delay => 1.0..=1e6,
            Self::Load => 0.0..=1e6,
            Self::PriceSpread => 0.0..=1.0,
        };
        let value = text.trim().parse().ok().filter(|value| range.contains(value));
        value.ok_or_else(|| {
            format!(
                "{} cannot be `{text}`; choose a number from {:?} to {:?}",
                self.name(),
                range.start(),
                range.end()
            )
        })
    }
}

#[derive(Clone)]
pub struct Sweep {
    pub parameter: Parameter,
    pub values: Vec<f64>,
}

fn policy(text: &str) -> Result<Policy, String> {
    choose("a policy", text, &Policy::NAMES)
}

fn scaling(text: &str) -> Result<bool, String> {
    choose("a scaling policy", text, &[("off", false), ("queue", true)])
}

fn sweep(text: &str) -> Result<Sweep, String> {
    let (name, values) = text.split_once('=').ok_or("write it like weight=10,100,1000")?;
    let parameter = choose("a parameter", name, &Parameter::NAMES)?;
    let mut values: Vec<f64> =
        values.split(',').map(|value| parameter.value(value)).collect::<Result<_, _>>()?;
    values.sort_by(f64::total_cmp);
    values.dedup();
    Ok(Sweep { parameter, values })
}

/// One policy at one value of the sweep.
pub struct Case {
    pub policy: Policy,
    pub tuning: Tuning,
    pub swept: Option<f64>,
    pub problem: Problem,
}

impl Options {
    /// By policy, and then by the sweep.
    pub fn cases(&self, problem: &Problem) -> Vec<Case> {
        let points: Vec<_> = self.sweep.as_ref().map_or(vec![None], |sweep| {
            sweep.values.iter().map(|value| Some((sweep.parameter, *value))).collect()
        });
        let case = |policy: Policy, point: Option<(Parameter, f64)>| {
            let (mut weight, mut delay, mut problem) = (self.weight, self.delay, problem.clone());
            match point {
                Some((Parameter::Weight, value)) => weight = Some(value),
                Some((Parameter::Delay, value)) => delay = Some(value),
                Some((Parameter::Load, factor)) => problem = problem.with_load(factor),
                Some((Parameter::PriceSpread, share)) => problem = problem.with_price_spread(share),
                None => {}
            }
            let weight = policy.usual_weight(problem.network.pricing).map(|usual| weight.unwrap_or(usual));
            let tuning = Tuning { weight, delay: delay.filter(|_| policy == Policy::Adaptive) };
            Case { policy, tuning, swept: point.map(|(_, value)| value), problem }
        };
        self.policy.iter().flat_map(|policy| points.iter().map(|point| case(*policy, *point))).collect()
    }

    /// Whether an output shows single slots, and not only their means.
    pub fn needs_slots(&self) -> bool {
        self.csv.is_some() || self.plot.is_some() && self.sweep.is_none()
    }

    /// A parameter that is given, but that none of `cases` has.
    pub fn unused(&self, cases: &[Case]) -> Option<Parameter> {
        let given = |parameter, value: Option<f64>| {
            value.is_some() || self.sweep.as_ref().is_some_and(|sweep| sweep.parameter == parameter)
        };
        let weight =
            given(Parameter::Weight, self.weight) && cases.iter().all(|case| case.tuning.weight.is_none());
        let delay =
            given(Parameter::Delay, self.delay) && cases.iter().all(|case| case.tuning.delay.is_none());
        weight.then_some(Parameter::Weight).or(delay.then_some(Parameter::Delay))
    }
}
