//! The commands that look at, or change, a running controller.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use anyhow::{Result, bail};
use chainweir_common::config::Policies;
use chainweir_common::hint::choose;
use chainweir_common::names::{FunctionName, InstanceName, NodeName};
use chainweir_common::state_dir::StateDir;
use chainweir_controller::api::{Drain, Event, Log, Scale};
use chainweir_node::program::BadInput;
use hyper::Method;

use crate::output::Output;
use crate::{client, tables};

pub async fn status(state: &StateDir, output: Output) -> Result<()> {
    output.result(&client::get(state, "/v1/status").await?, tables::status)
}

pub async fn events(state: &StateDir, output: Output) -> Result<()> {
    let line = |event: &Event| {
        let time = SystemTime::UNIX_EPOCH + Duration::try_from_secs_f64(event.time).unwrap_or_default();
        format!("{}  {}\n", humantime::format_rfc3339_millis(time), sentence(event))
    };
    output.result(&client::get(state, "/v1/events").await?, |events: &Vec<Event>| {
        events.iter().map(line).collect()
    })
}

pub fn sentence(event: &Event) -> String {
    format!("{} {}", event.subject, event.text)
}

pub async fn logs(state: &StateDir, instance: &InstanceName, output: Output) -> Result<()> {
    output.result(&client::get(state, &format!("/v1/instances/{instance}/log")).await?, |log: &Log| {
        log.text.clone()
    })
}

pub async fn scale(state: &StateDir, function: &FunctionName, scale: Scale, output: Output) -> Result<()> {
    output.result(
        &client::send(state, Method::PUT, &format!("/v1/functions/{function}/scale"), &scale).await?,
        sentence,
    )
}

pub async fn drain(state: &StateDir, node: &NodeName, drained: bool, output: Output) -> Result<()> {
    output.result(
        &client::send(state, Method::PUT, &format!("/v1/nodes/{node}/drain"), &Drain { drained }).await?,
        sentence,
    )
}

pub async fn set_policy(state: &StateDir, changes: &[String], output: Output) -> Result<()> {
    let mut names: [Option<&str>; 3] = [None; 3];
    for change in changes {
        let Some((kind, name)) = change.split_once('=') else {
            bail!(BadInput(format!(
                "`{change}` does not say which policy it sets; write it like routing=even"
            )))
        };
        let index = choose("a kind of policy", kind, &[("routing", 0), ("scaling", 1), ("placement", 2)])
            .map_err(BadInput)?;
        if names[index].replace(name).is_some() {
            bail!(BadInput(format!("`{kind}` is given twice; keep one of the two")));
        }
    }
    let [routing, scaling, placement] = names;
    output.result(
        &client::send(state, Method::PATCH, "/v1/policy", &Policies { routing, scaling, placement }).await?,
        sentence,
    )
}

pub async fn set_prices(state: &StateDir, changes: &[(String, f64)], output: Output) -> Result<()> {
    let mut prices = BTreeMap::new();
    for (place, price) in changes {
        let mut ends: Vec<&str> = place.split(':').collect();
        ends.sort_unstable();
        if prices.insert(ends.join(":"), price).is_some() {
            bail!(BadInput(format!("`{place}` is given twice; keep one of the two")));
        }
    }
    output.result(&client::send(state, Method::PATCH, "/v1/prices", &prices).await?, sentence)
}
