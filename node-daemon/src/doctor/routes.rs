//! Checks that the host's own routes agree with its chains.

use anyhow::Result;
use chainweir_common::config::Config;
use chainweir_common::function::Work;
use chainweir_common::names::NodeName;
use chainweir_common::traffic::Side;

use super::{Finding, Verdict, ends};
use crate::kernel::namespace::Namespace;
use crate::kernel::network::Network;

pub(super) async fn findings(config: &Config, node: &NodeName) -> Result<Vec<Finding>> {
    let host = Network::open(Namespace::current()?)?;
    let links = host.links().await?;
    let subnets: Vec<_> = pnet::datalink::interfaces()
        .into_iter()
        .flat_map(|link| link.ips.into_iter().map(move |ip| (link.name.clone(), ip)))
        .collect();
    let mut warnings = Vec::new();
    for side in Side::ALL {
        for chain in ends(Some((config, node)), side) {
            let interface = &chain.ends[side as usize].interface;
            let Some(link) = links.get(interface.as_str()) else { continue };
            for prefix in if side == Side::Entry { &chain.traffic.source } else { &chain.traffic.destination }
            {
                // The first addresses may be the host's own, and a wide prefix need not be in use everywhere.
                let mut leads_there = false;
                for address in prefix.hosts().take(4).chain(prefix.hosts().next_back()) {
                    leads_there |= host.way_to(address).await == Some(link.index);
                }
                let holds_subnet = subnets
                    .iter()
                    .any(|(name, subnet)| name == interface.as_str() && prefix.contains(&subnet.ip()));
                if !leads_there && !holds_subnet {
                    warnings.push(format!("this host does not route {prefix} by {interface}, as chain `{}` needs; add a route, or name another interface", chain.name));
                }
            }
        }
    }
    for (name, function) in &config.functions {
        let Work::Nat(pool) = &function.work else { continue };
        let overlaps = |(_, subnet): &&(String, pnet::ipnetwork::IpNetwork)| {
            pool.iter().any(|prefix| subnet.contains(prefix.addr()) || prefix.contains(&subnet.ip()))
        };
        warnings.extend(subnets.iter().find(overlaps).map(|(link, subnet)| {
            format!("the pool of `{name}` overlaps {subnet} on {link}, where nothing answers for it; use a prefix of its own, and route that to this host")
        }));
    }
    if warnings.is_empty() {
        return Ok(vec![Finding::new("routes", Verdict::Ok, "they agree with the chains and pools")]);
    }
    Ok(warnings.into_iter().map(|detail| Finding::new("routes", Verdict::Warning, detail)).collect())
}
