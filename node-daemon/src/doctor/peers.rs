//! Checks the way to the other nodes' tunnels.

use std::io::ErrorKind;
use std::net::{IpAddr, UdpSocket};
use std::time::Duration;

use chainweir_common::config::Config;
use chainweir_common::names::NodeName;
use chainweir_common::traffic::Family;
use futures_util::future::join_all;

use super::{Finding, Verdict};
use crate::kernel::namespace::Namespace;
use crate::kernel::network::Network;
use crate::kernel::sockets::{connected_to, path_mtu};
use crate::steering::host::{KNOCK, tunnel_overhead};

pub(super) async fn findings(config: &Config, node: &NodeName) -> Vec<Finding> {
    let Some(own) = config.nodes.get(node).and_then(|node| node.address) else { return Vec::new() };
    let peers: Vec<(&NodeName, IpAddr)> = config
        .nodes
        .iter()
        .filter(|(name, _)| *name != node)
        .filter_map(|(name, peer)| Some((name, peer.address?)))
        .collect();
    let mut findings = vec![Finding::of("tunnels", can_tunnel(own).await)];
    if findings[0].verdict == Verdict::Problem {
        return findings;
    }
    findings.extend(
        peers
            .iter()
            .filter_map(|(name, peer)| Some((path_mtu(*peer).ok()?, *name)))
            .min()
            .map(|(mtu, name)| mtu_finding(own, name, mtu)),
    );
    // Its own port too, which its own firewall may shut.
    for batch in [&[(node, own)], &peers[..]].concat().chunks(256) {
        findings
            .extend(join_all(batch.iter().map(|(name, peer)| reach(name, *peer, config.tunnels.port))).await);
    }
    findings
}

async fn can_tunnel(own: IpAddr) -> anyhow::Result<String> {
    anyhow::ensure!(
        UdpSocket::bind((own, 0)).is_ok(),
        "{own} is not an address of this host; correct the node's `address`"
    );
    let scratch = Namespace::fresh()?;
    let made =
        Network::open(scratch.clone())?.add_vxlan(("t", [2, 0, 0, 0, 0, 1]), 1, (own, 4789), &scratch).await;
    anyhow::ensure!(made.is_ok(), "this kernel has no VXLAN; load the module vxlan");
    Ok(format!("VXLAN works, from {own}"))
}

fn mtu_finding(own: IpAddr, peer: &NodeName, mtu: u32) -> Finding {
    let needed = 1500 + tunnel_overhead(Family::of(own));
    if mtu >= needed {
        return Finding::new(
            "MTU",
            Verdict::Ok,
            format!("the underlay's {mtu} carries 1500-byte packets whole"),
        );
    }
    let others = if own.is_ipv4() {
        "other full-size packets cross in two fragments"
    } else {
        "senders of other full-size packets are told to send smaller ones"
    };
    Finding::new(
        "MTU",
        Verdict::Warning,
        format!(
            "the way to {peer} has {mtu}, so TCP uses smaller segments and {others}; raise the underlay's MTU to {needed} for full speed"
        ),
    )
}

/// A host refuses the knock whether or not its daemon runs, so only silence or another error is bad.
async fn reach(name: &NodeName, peer: IpAddr, port: u16) -> Finding {
    let knock = async {
        let socket = connected_to(peer, port)?;
        socket.set_nonblocking(true)?;
        // Hosts send only about one such error a second.
        for tick in 0..125 {
            if tick % 55 == 0 {
                socket.send(&KNOCK)?;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
            socket.take_error()?.map_or(Ok(()), Err)?;
        }
        std::io::Result::Ok(())
    };
    let way = format!("UDP port {port} of {name} ({peer})");
    match knock.await {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
            Finding::new("peers", Verdict::Ok, format!("{way} can be reached"))
        }
        Err(error) => Finding::new(
            "peers",
            Verdict::Problem,
            format!("{way} cannot be reached: {error}; add a route to it, and open the port"),
        ),
        Ok(()) => Finding::new(
            "peers",
            Verdict::Problem,
            format!(
                "{way} does not answer; check that the host is up, and open the port in every firewall between"
            ),
        ),
    }
}
