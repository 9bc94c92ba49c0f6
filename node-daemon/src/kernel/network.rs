//! One rtnetlink socket for one namespace.

use std::io;
use std::net::IpAddr;

use anyhow::{Context, Result};
use futures_util::StreamExt;
use rtnetlink::packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use rtnetlink::packet_route::route::{RouteAttribute, RouteMessage};
use rtnetlink::packet_route::{AddressFamily, RouteNetlinkMessage};
use tokio::task::JoinHandle;

use super::namespace::Namespace;

/// A task that ends when this is dropped.
pub struct Task(pub JoinHandle<()>);

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// The links, addresses, routes and rules of a namespace. `links` and `entries` add its methods.
///
/// The socket subscribes to nothing. State is read afresh when it is needed, so there is no stream
/// of events that could overflow.
pub struct Network {
    pub namespace: Namespace,
    handle: rtnetlink::Handle,
    _driver: Task,
}

impl Network {
    pub fn open(namespace: Namespace) -> Result<Self> {
        let (connection, handle, _) = namespace
            .enter(rtnetlink::new_connection_with_strict_check)
            .context("cannot open a netlink socket")?;
        Ok(Self { namespace, handle, _driver: Task(tokio::spawn(connection)) })
    }

    /// The index of the link by which the host would send to `address`.
    pub async fn way_to(&self, address: IpAddr) -> Option<u32> {
        let length = if address.is_ipv4() { 32 } else { 128 };
        let mut query = RouteMessage::default();
        query.header.address_family =
            if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
        (query.header.destination_prefix_length, query.attributes) =
            (length, vec![RouteAttribute::Destination(address.into())]);
        let RouteNetlinkMessage::NewRoute(route) =
            self.exchange(RouteNetlinkMessage::GetRoute(query), 0).await.ok()?.pop()?
        else {
            return None;
        };
        route.attributes.iter().find_map(|attribute| {
            if let RouteAttribute::Oif(index) = attribute { Some(*index) } else { None }
        })
    }

    pub(super) async fn dump(&self, request: RouteNetlinkMessage) -> io::Result<Vec<RouteNetlinkMessage>> {
        self.exchange(request, NLM_F_DUMP).await
    }

    pub(super) async fn change(&self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.exchange(request, NLM_F_ACK | flags).await.map(drop)
    }

    /// Removes something, and takes it well if that has gone already.
    pub(super) async fn delete(&self, request: RouteNetlinkMessage) -> io::Result<()> {
        match self.change(request, 0).await {
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENODEV | libc::ESRCH)) => {
                Ok(())
            }
            outcome => outcome,
        }
    }

    async fn exchange(
        &self,
        request: RouteNetlinkMessage,
        flags: u16,
    ) -> io::Result<Vec<RouteNetlinkMessage>> {
        let mut message = NetlinkMessage::from(request);
        message.header.flags = NLM_F_REQUEST | flags;
        let mut replies = self.handle.clone().request(message).map_err(io::Error::other)?;
        let mut found = Vec::new();
        while let Some(reply) = replies.next().await {
            match reply.payload {
                NetlinkPayload::InnerMessage(message) => found.push(message),
                NetlinkPayload::Error(error) if error.code.is_some() => return Err(error.to_io()),
                _ => {}
            }
        }
        Ok(found)
    }
}
