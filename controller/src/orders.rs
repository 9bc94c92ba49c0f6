//! What the operator has changed while the controller runs.

use std::collections::{BTreeMap, BTreeSet};

use chainweir_common::config::{Config, Policies};
use chainweir_common::function::Work;
use chainweir_common::hint::suggest;
use chainweir_common::names::{FunctionName, NodeName};
use chainweir_common::prices::Prices;
use serde::{Deserialize, Serialize};

use crate::policy;

/// Stored as JSON, so a new field needs a default.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Orders {
    /// The policies in force.
    pub policy: Policies<String>,
    /// The policies that the file named when these orders were last used.
    pub file_policy: Policies<String>,
    /// The prices in force, and those that the file gave when these orders were last used.
    pub prices: Prices,
    pub file_prices: Prices,
    /// Functions that are held at a number of instances.
    pub holds: BTreeMap<FunctionName, usize>,
    /// Nodes that are to be empty.
    pub drained: BTreeSet<NodeName>,
}

/// One change that an operator asks for.
#[derive(Debug)]
pub enum Order {
    Policy(Policies<Option<String>>),
    Prices(BTreeMap<String, f64>),
    Hold(String, Option<usize>),
    Drain(String, bool),
}

impl Orders {
    pub fn new(config: &Config) -> Self {
        let policy = config.policy.clone();
        Self {
            prices: config.prices.clone(),
            file_prices: config.prices.clone(),
            file_policy: policy.clone(),
            policy,
            holds: BTreeMap::new(),
            drained: BTreeSet::new(),
        }
    }

    /// What is left of these orders at a restart. The later word wins: a policy or price set while running
    /// stands until the file names another than it did before.
    pub fn resumed(self, config: &Config) -> Self {
        let (file, before) = (&config.policy, &self.file_policy);
        let kept =
            |running: &String, before: &String, file: &String| (before == file).then(|| running.clone());
        let changes = Policies {
            routing: kept(&self.policy.routing, &before.routing, &file.routing),
            scaling: kept(&self.policy.scaling, &before.scaling, &file.scaling),
            placement: kept(&self.policy.placement, &before.placement, &file.placement),
        };
        let places = self.prices.iter().chain(self.file_prices.iter()).map(|(place, _)| place);
        let unedited = places.filter(|place| self.file_prices.of(place) == config.prices.of(place));
        let prices = unedited.map(|place| Order::Prices([(place.to_owned(), self.prices.of(place))].into()));
        let holds =
            self.holds.into_iter().map(|(function, count)| Order::Hold(function.to_string(), Some(count)));
        let drains = self.drained.into_iter().map(|node| Order::Drain(node.to_string(), true));
        // An order that the file no longer allows is dropped.
        let again = |orders: Self, order| orders.with(config, &order).map_or(orders, |(orders, _)| orders);
        holds.chain(drains).chain(prices).chain([Order::Policy(changes)]).fold(Self::new(config), again)
    }

    /// These orders with one more, and its subject and words for the event; or why it is refused.
    pub fn with(&self, config: &Config, order: &Order) -> Result<(Self, (String, String)), String> {
        let mut next = self.clone();
        let said = match order {
            Order::Policy(changes) => {
                next.policy =
                    self.policy.changed(changes, &policy::names()).map_err(|(_, message)| message)?;
                ("policy".to_owned(), format!("is now {}", next.policy))
            }
            Order::Prices(changes) => {
                changes
                    .iter()
                    .try_for_each(|(place, price)| next.prices.set(&config.nodes, place, *price))?;
                let listed: Vec<String> =
                    next.prices.iter().map(|(place, price)| format!("{place}={price}")).collect();
                (
                    "prices".to_owned(),
                    if listed.is_empty() {
                        "are now all zero".to_owned()
                    } else {
                        format!("are now {}", listed.join(" "))
                    },
                )
            }
            Order::Hold(name, count) => (name.clone(), next.hold(config, name, *count)?),
            Order::Drain(name, drain) => {
                let Some((node, _)) = config.nodes.get_key_value(name.as_str()) else {
                    return Err(format!(
                        "`{name}` is not a node; {}",
                        suggest(name, config.nodes.keys().map(NodeName::as_str))
                    ));
                };
                next.drained.retain(|other| other != node);
                next.drained.extend(drain.then(|| node.clone()));
                if next.drained.len() == config.nodes.len() {
                    return Err(format!(
                        "no other node could take the instances of `{name}`; add one, or undo the drain of one"
                    ));
                }
                (name.clone(), if *drain { "is to be emptied" } else { "takes instances again" }.to_owned())
            }
        };
        Ok((next, said))
    }

    fn hold(&mut self, config: &Config, name: &str, count: Option<usize>) -> Result<String, String> {
        let Some((name, function)) = config.functions.get_key_value(name) else {
            let hint = suggest(name, config.functions.keys().map(FunctionName::as_str));
            return Err(format!("`{name}` is not a function; {hint}"));
        };
        let (min, max) = (function.min, function.max);
        match count {
            None => {
                self.holds.remove(name);
                Ok("is handed back to the scaling policy".to_owned())
            }
            Some(_) if matches!(function.work, Work::Attached(..)) => Err(format!(
                "`{name}` is attached, so its instances are not started or stopped; edit its `attached` list"
            )),
            Some(_) if function.lanes.is_empty() => {
                Err(format!("no chain goes through `{name}`; add it to a `through` list"))
            }
            Some(count) if !(min..=max).contains(&count) => Err(format!(
                "`{name}` cannot have {count} instances; choose from {min} to {max}, or change its `min` and `max`"
            )),
            Some(count) => {
                self.holds.insert(name.clone(), count);
                Ok(format!("is held at {count}"))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::planner::tests::config;

    #[test]
    fn a_change_made_while_running_stands_until_the_file_says_something_new() {
        let first = config("");
        let switch = Order::Policy(Policies {
            routing: Some("even".into()),
            scaling: Some("off".into()),
            placement: None,
        });
        let (orders, _) = Orders::new(&first).with(&first, &switch).unwrap();
        let (orders, _) = orders.with(&first, &Order::Hold("inspect".into(), Some(4))).unwrap();
        let (orders, _) =
            orders.with(&first, &Order::Prices([("a".into(), 2.0), ("b:a".into(), 3.0)].into())).unwrap();
        assert_eq!(orders.clone().resumed(&first), orders);

        let mut edited = config("[policy]\nrouting = \"least-loaded\"\n[prices]\nnodes.a = 7");
        edited.functions.get_mut("inspect").unwrap().max = 3;
        let resumed = orders.resumed(&edited);
        assert_eq!(resumed.policy.to_string(), "routing=least-loaded scaling=off placement=spread");
        assert!(resumed.holds.is_empty());
        assert_eq!(resumed.prices.iter().collect::<Vec<_>>(), [("a", 7.0), ("a:b", 3.0)]);
    }
}
