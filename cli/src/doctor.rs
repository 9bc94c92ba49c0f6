//! The `doctor` command.

use std::net::UdpSocket;
use std::path::Path;

use anyhow::{Result, bail};
use chainweir_common::config::Config;
use chainweir_common::hint::suggest;
use chainweir_common::names::NodeName;
use chainweir_controller::load_config;
use chainweir_node::doctor::{Finding, Verdict, examine};
use chainweir_node::program::BadInput;
use serde::Serialize;

use crate::output::Output;

#[derive(Serialize)]
struct Examination {
    findings: Vec<Finding>,
}

pub async fn run(file: Option<&Path>, name: Option<NodeName>, flows: u64, output: Output) -> Result<()> {
    let config = file.map(load_config).transpose()?;
    let name = config.as_ref().map(|config| this_node(config, name)).transpose()?;
    let examination = Examination { findings: examine(config.as_ref().zip(name.as_ref()), flows).await? };
    output.result(&examination, |examination| examination.findings.iter().map(lines).collect())?;
    match examination.findings.iter().filter(|finding| finding.verdict == Verdict::Problem).count() {
        0 => Ok(()),
        1 => bail!("one problem keeps chains from working on this host"),
        count => bail!("{count} problems keep chains from working on this host"),
    }
}

fn lines(finding: &Finding) -> String {
    let (verdict, detail) = match finding.verdict {
        Verdict::Ok => ("ok", finding.detail.clone()),
        Verdict::Warning => ("warning", finding.detail.replacen("; ", &format!("\n{:23}cure: ", ""), 1)),
        Verdict::Problem => ("PROBLEM", finding.detail.replacen("; ", &format!("\n{:23}cure: ", ""), 1)),
    };
    format!("{verdict:<9}{:<14}{detail}\n", finding.check)
}

fn this_node(config: &Config, given: Option<NodeName>) -> Result<NodeName, BadInput> {
    let names = || config.nodes.keys().map(NodeName::as_str);
    let is_here = |address| UdpSocket::bind((address, 0)).is_ok();
    let mut here =
        config.nodes.iter().filter(|(_, node)| config.nodes.len() == 1 || node.address.is_some_and(is_here));
    match (given, here.next(), here.next()) {
        (Some(name), ..) if config.nodes.contains_key(&name) => Ok(name),
        (Some(name), ..) => {
            Err(BadInput(format!("`{name}` is not a node; {}", suggest(name.as_str(), names()))))
        }
        (None, Some((name, _)), None) => Ok(name.clone()),
        (None, ..) => Err(BadInput(format!(
            "the addresses do not tell which node this host is; add --name, and {}",
            suggest("", names())
        ))),
    }
}
