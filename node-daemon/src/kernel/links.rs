//! Makes, reads and removes network links.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd};

use anyhow::{Context, Result};
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::packet_route::link::{InfoData, InfoVeth, LinkAttribute, LinkFlags, LinkMessage, MacVlanMode};
use rtnetlink::{LinkMacVlan, LinkUnspec, LinkVeth, LinkVxlan};

use super::namespace::Namespace;
use super::network::Network;

pub type Mac = [u8; 6];

/// A link as the kernel has it.
#[derive(Clone, Debug, Default)]
pub struct Link {
    pub index: u32,
    pub up: bool,
    pub mtu: u32,
    pub alias: String,
}

/// Links by name.
pub type Links = BTreeMap<String, Link>;

impl Network {
    pub async fn links(&self) -> Result<Links> {
        let mut links = Links::new();
        for message in
            self.dump(Message::GetLink(LinkMessage::default())).await.context("cannot list links")?
        {
            let Message::NewLink(LinkMessage { header, attributes, .. }) = message else { continue };
            let mut link =
                Link { index: header.index, up: header.flags.contains(LinkFlags::Up), ..Link::default() };
            let mut name = String::new();
            for attribute in attributes {
                match attribute {
                    LinkAttribute::IfName(text) => name = text,
                    LinkAttribute::IfAlias(text) => link.alias = text,
                    LinkAttribute::Mtu(mtu) => link.mtu = mtu,
                    _ => {}
                }
            }
            links.insert(name, link);
        }
        Ok(links)
    }

    /// Makes a veth pair with one end here and the other in `there`.
    pub async fn add_veth(&self, near: (&str, Mac), far: (&str, Mac), there: &Namespace) -> io::Result<()> {
        let peer =
            LinkUnspec::new_with_name(far.0).address(far.1.to_vec()).setns_by_fd(there.as_fd().as_raw_fd());
        let link = LinkVeth::new(near.0, far.0).set_info_data(InfoData::Veth(InfoVeth::Peer(peer.build())));
        self.add_link(link.address(near.1.to_vec()).build()).await
    }

    /// Makes a VXLAN device in `there` whose outer packets come and go here.
    pub async fn add_vxlan(
        &self,
        link: (&str, Mac),
        vni: u32,
        local: (IpAddr, u16),
        there: &Namespace,
    ) -> io::Result<()> {
        let device = LinkVxlan::new(link.0, vni).port(local.1).learning(false).udp_csum(true);
        let device = match local.0 {
            IpAddr::V4(address) => device.local(address),
            IpAddr::V6(address) => device.local6(address),
        };
        self.add_link(device.address(link.1.to_vec()).setns_by_fd(there.as_fd().as_raw_fd()).build()).await
    }

    /// Makes a macvlan device in `there` on top of a link here, which stays as it is.
    pub async fn add_macvlan(&self, link: (&str, Mac), parent: u32, there: &Namespace) -> io::Result<()> {
        let device = LinkMacVlan::new(link.0, parent, MacVlanMode::Bridge);
        self.add_link(device.address(link.1.to_vec()).setns_by_fd(there.as_fd().as_raw_fd()).build()).await
    }

    async fn add_link(&self, link: LinkMessage) -> io::Result<()> {
        self.change(Message::NewLink(link), NLM_F_CREATE | NLM_F_EXCL).await
    }

    /// Brings a link up, and sets what else is given.
    pub async fn raise(&self, name: &str, mtu: Option<u32>, alias: Option<&str>) -> Result<()> {
        let mut link = LinkUnspec::new_with_name(name).up().build();
        link.attributes.extend(mtu.map(LinkAttribute::Mtu));
        link.attributes.extend(alias.map(|alias| LinkAttribute::IfAlias(alias.to_owned())));
        self.change(Message::SetLink(link), 0)
            .await
            .with_context(|| format!("cannot bring up the link {name}"))
    }

    /// For a link whose neighbours are all permanent. It then also joins no multicast groups for its addresses.
    pub async fn stop_discovery(&self, name: &str) -> Result<()> {
        let link = LinkUnspec::new_with_name(name).arp(false).build();
        self.change(Message::SetLink(link), 0).await.with_context(|| format!("cannot turn off ARP on {name}"))
    }

    /// Removes links. The kernel waits out a grace period for each request, so they go as one group.
    pub async fn remove_links(&self, indices: &[u32]) -> Result<()> {
        if indices.is_empty() {
            return Ok(());
        }
        let group = fastrand::u32(1 << 30..1 << 31);
        let attempt = async {
            for index in indices {
                self.delete(Message::SetLink(LinkUnspec::new_with_index(*index).link_group(group).build()))
                    .await?;
            }
            self.delete(Message::DelLink(LinkUnspec::new_with_index(0).link_group(group).build())).await
        };
        attempt.await.context("cannot remove links")
    }
}
