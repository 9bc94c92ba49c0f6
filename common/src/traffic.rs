//! Descriptions of traffic: what a chain takes, or a firewall rule covers.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::hint::choose;

/// The addresses that chainweir uses inside each node.
pub const RESERVED: [IpNet; 2] = [
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(198, 19, 240, 0)), 20),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 0)), 48),
];

/// An IP version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Family {
    /// IPv4.
    V4,
    /// IPv6.
    V6,
}

impl Family {
    /// Both versions.
    pub const ALL: [Self; 2] = [Self::V4, Self::V6];

    /// The version of `address`.
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    /// Those of `prefixes` that belong to this version.
    pub fn select(self, prefixes: &[IpNet]) -> Vec<IpNet> {
        prefixes.iter().copied().filter(|prefix| Self::of(prefix.addr()) == self).collect()
    }
}

/// An end of a chain, or the side of a function that faces it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Side {
    /// Toward the chain's `from`.
    Entry,
    /// Toward the chain's `to`.
    Exit,
}

impl Side {
    /// Both sides.
    pub const ALL: [Self; 2] = [Self::Entry, Self::Exit];

    /// The other side.
    pub fn opposite(self) -> Self {
        match self {
            Self::Entry => Self::Exit,
            Self::Exit => Self::Entry,
        }
    }
}

impl FromStr for Side {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        choose("an end of a chain", text, &[("entry", Self::Entry), ("exit", Self::Exit)])
    }
}

/// A transport protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Protocol {
    /// TCP.
    Tcp,
    /// UDP.
    Udp,
    /// ICMP, or ICMPv6.
    Icmp,
}

impl Protocol {
    /// The number in the IP header.
    pub fn number(self, family: Family) -> u8 {
        match (self, family) {
            (Self::Tcp, _) => 6,
            (Self::Udp, _) => 17,
            (Self::Icmp, Family::V4) => 1,
            (Self::Icmp, Family::V6) => 58,
        }
    }
}

impl FromStr for Protocol {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        choose("a protocol", text, &[("tcp", Self::Tcp), ("udp", Self::Udp), ("icmp", Self::Icmp)])
    }
}

/// Ports from `first` to `last`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Ports {
    /// The lowest port.
    pub first: u16,
    /// The highest port.
    pub last: u16,
}

impl FromStr for Ports {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if 0 < first && first <= last => Ok(Self { first, last }),
            _ => Err(format!(
                "`{}` is not a port from 1 to 65535 or a range; write it like 80 or \"8000-8099\"",
                text.escape_debug()
            )),
        }
    }
}

impl fmt::Display for Ports {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.first == self.last {
            write!(f, "{}", self.first)
        } else {
            write!(f, "{}-{}", self.first, self.last)
        }
    }
}

/// A set of flows. An empty list stands for any value.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Match {
    /// Where the flow comes from.
    pub source: Vec<IpNet>,
    /// Where it goes.
    pub destination: Vec<IpNet>,
    /// Its protocols. Never empty when there are ports.
    pub protocols: Vec<Protocol>,
    /// Its destination ports.
    pub ports: Vec<Ports>,
}

impl Match {
    /// The part that concerns one IP version, or `None` if no such flow can match.
    pub fn within(&self, family: Family) -> Option<Self> {
        let narrow =
            |all: &[IpNet]| Some(family.select(all)).filter(|some| all.is_empty() || !some.is_empty());
        Some(Self { source: narrow(&self.source)?, destination: narrow(&self.destination)?, ..self.clone() })
    }

    /// Whether an address is given.
    pub fn names_addresses(&self) -> bool {
        !self.source.is_empty() || !self.destination.is_empty()
    }
}
