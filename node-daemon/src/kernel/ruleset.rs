//! An nftables table as a value, and the script that leads from one value to another.
//!
//! Only checked names, addresses and numbers ever reach the text, so nothing needs quoting.

use std::collections::BTreeMap;
use std::fmt::Display;

use chainweir_common::traffic::{Family, Match};
use ipnet::IpNet;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Ruleset {
    /// Each map's type and elements. A map keeps its type for life.
    maps: BTreeMap<&'static str, (&'static str, BTreeMap<String, String>)>,
    /// Each chain's hook, if it has one, and its rules. A chain keeps its hook for life.
    chains: BTreeMap<String, (Option<&'static str>, Vec<String>)>,
}

impl Ruleset {
    pub fn map(&mut self, name: &'static str, kind: &'static str, elements: BTreeMap<String, String>) {
        self.maps.insert(name, (kind, elements));
    }

    pub fn hook<R: Into<String>>(
        &mut self,
        name: &str,
        hook: &'static str,
        rules: impl IntoIterator<Item = R>,
    ) {
        self.chains.insert(name.to_owned(), (Some(hook), rules.into_iter().map(Into::into).collect()));
    }

    pub fn chain(&mut self, name: &str, rules: Vec<String>) {
        self.chains.insert(name.to_owned(), (None, rules));
    }

    /// One transaction that turns `before` into this. Without `before`, whatever is there is replaced.
    /// `table` is a family and a name.
    pub fn script(&self, table: &str, before: Option<&Self>) -> String {
        let mut lines = Vec::new();
        if before.is_none() {
            lines.extend(["add", "delete", "add"].map(|verb| format!("{verb} table {table}")));
        }
        let (nothing, no_elements) = (Self::default(), BTreeMap::new());
        let before = before.unwrap_or(&nothing);
        let changed = || self.chains.iter().filter(|(name, chain)| before.chains.get(*name) != Some(chain));
        let gone = || before.chains.keys().filter(|name| !self.chains.contains_key(*name));

        for (name, (hook, _)) in changed() {
            lines.push(match hook {
                _ if before.chains.contains_key(name) => format!("flush chain {table} {name}"),
                Some(hook) => format!("add chain {table} {name} {{ {hook}; }}"),
                None => format!("add chain {table} {name}"),
            });
        }
        lines.extend(gone().map(|name| format!("flush chain {table} {name}")));
        for (name, (kind, elements)) in &self.maps {
            let old = before.maps.get(name).map(|(_, elements)| elements);
            lines.extend(old.is_none().then(|| format!("add map {table} {name} {{ {kind}; }}")));
            let old = old.unwrap_or(&no_elements);
            let stale = old.iter().filter(|(key, value)| elements.get(*key) != Some(value));
            lines.extend(stale.map(|(key, _)| format!("delete element {table} {name} {{ {key} }}")));
            let fresh = elements.iter().filter(|(key, value)| old.get(*key) != Some(value));
            lines.extend(
                fresh.map(|(key, value)| format!("add element {table} {name} {{ {key} : {value} }}")),
            );
        }
        for (name, (_, rules)) in changed() {
            lines.extend(rules.iter().map(|rule| format!("add rule {table} {name} {rule}")));
        }
        lines.extend(gone().map(|name| format!("delete chain {table} {name}")));
        lines.join("\n") + "\n"
    }
}

/// An anonymous set.
pub fn set_of(items: impl IntoIterator<Item = impl Display>) -> String {
    format!("{{ {} }}", items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", "))
}

/// The keyword for an IP version's header.
pub fn ip(family: Family) -> &'static str {
    match family {
        Family::V4 => "ip",
        Family::V6 => "ip6",
    }
}

/// Matches packets of one IP version.
pub fn is_family(family: Family) -> &'static str {
    match family {
        Family::V4 => "meta nfproto ipv4",
        Family::V6 => "meta nfproto ipv6",
    }
}

/// Matches the packets of `family` that go the way of `traffic`, or with `replies` the other way.
pub fn matching(traffic: &Match, family: Family, replies: bool) -> Option<String> {
    let traffic = traffic.within(family)?;
    let (source, destination, port) =
        if replies { ("daddr", "saddr", "sport") } else { ("saddr", "daddr", "dport") };
    let mut parts = vec![is_family(family).to_owned()];
    for (field, prefixes) in [(source, &traffic.source), (destination, &traffic.destination)] {
        parts.extend(
            (!prefixes.is_empty())
                .then(|| format!("{} {field} {}", ip(family), set_of(IpNet::aggregate(prefixes)))),
        );
    }
    if !traffic.protocols.is_empty() {
        parts.push(format!(
            "meta l4proto {}",
            set_of(traffic.protocols.iter().map(|protocol| protocol.number(family)))
        ));
    }
    if !traffic.ports.is_empty() {
        parts.push(format!("th {port} {}", set_of(&traffic.ports)));
    }
    Some(parts.join(" "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_touches_only_what_differs_and_removes_a_chain_after_its_users() {
        let ruleset = |target: &str| {
            let mut ruleset = Ruleset::default();
            ruleset.hook("steer", "type filter hook prerouting priority 0", ["iifname vmap @ports"]);
            ruleset.map(
                "ports",
                "type ifname : verdict",
                [("p1".to_owned(), format!("goto {target}"))].into(),
            );
            ruleset.chain(target, vec!["accept".to_owned()]);
            ruleset
        };
        let expected = "add chain inet t new\n\
                        flush chain inet t old\n\
                        delete element inet t ports { p1 }\n\
                        add element inet t ports { p1 : goto new }\n\
                        add rule inet t new accept\n\
                        delete chain inet t old\n";
        assert_eq!(ruleset("new").script("inet t", Some(&ruleset("old"))), expected);
    }
}
