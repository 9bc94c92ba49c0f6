//! What a node must remember that the kernel cannot tell it. Each change is written here before it is made.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};
use chainweir_common::names::NodeName;
use serde::{Deserialize, Serialize};

use crate::installation::{Folders, Tag, load, save};
use crate::kernel::cgroup::Paths;
use crate::steering::host::Settings;
use crate::steering::topology::REMOTE;

/// The version of all the node's files.
const FORMAT: u32 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ledger {
    format: u32,
    pub node: NodeName,
    pub tag: Tag,
    /// The id of the host's network namespace.
    pub host: u64,
    /// The cgroup that holds the instances' own.
    pub cgroup: Paths,
    /// The host's settings that were changed, as they were before.
    pub original: Settings,
    pub ports: PortNumbers,
}

impl Ledger {
    pub fn new(node: NodeName, tag: Tag, host: u64, cgroup: Paths) -> Self {
        Self {
            format: FORMAT,
            node,
            tag,
            host,
            cgroup,
            original: Settings::new(),
            ports: PortNumbers::default(),
        }
    }

    pub fn load(folders: &Folders) -> Result<Option<Self>> {
        #[derive(Deserialize)]
        struct Header {
            format: u32,
        }
        match load(&folders.ledger())? {
            Some(Header { format }) if format != FORMAT => {
                bail!(
                    "{} has format {format}, and this release reads {FORMAT}; run the release that wrote it",
                    folders.ledger().display()
                )
            }
            _ => load(&folders.ledger()),
        }
    }

    pub fn save(&self, folders: &Folders) -> Result<()> {
        save(&folders.ledger(), self)
    }
}

/// The number of each port, by its name. Pins hold these numbers, so one is given out again only
/// after the pins that named it are gone.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PortNumbers {
    last: u16,
    by_name: BTreeMap<String, u16>,
}

impl PortNumbers {
    /// 0, which names no port, when all are taken.
    pub fn number(&mut self, name: String) -> u16 {
        if let Some(number) = self.by_name.get(&name) {
            return *number;
        }
        let taken: BTreeSet<u16> = self.by_name.values().copied().collect();
        let Some(number) =
            (self.last + 1..REMOTE).chain(1..=self.last).find(|number| !taken.contains(number))
        else {
            return 0;
        };
        self.last = number;
        self.by_name.insert(name, number);
        number
    }

    /// Frees every number but those `in_use`.
    pub fn keep(&mut self, in_use: impl Iterator<Item = u16>) {
        let in_use: BTreeSet<u16> = in_use.map(|number| number & !REMOTE).collect();
        self.by_name.retain(|_, number| in_use.contains(number));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_stable_and_wrap_around_those_in_use() {
        let mut ports = PortNumbers::default();
        assert_eq!(["a", "b", "a"].map(|name| ports.number(name.into())), [1, 2, 1]);
        ports.keep([1 | REMOTE].into_iter());
        assert_eq!(ports.number("c".into()), 3, "a freed number rests as long as it can");
        ports.last = REMOTE - 2;
        assert_eq!(["d", "e", "f"].map(|name| ports.number(name.into())), [REMOTE - 1, 2, 4]);
    }
}
