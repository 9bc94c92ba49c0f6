//! Works out which open flows leave an instance, and the changes of pins that move them.
//!
//! A flow has a pin at the hop before the instance and one at the hop after, and those name its
//! neighbours. Both go along to the new instance's node, so every other function keeps the flow.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use chainweir_common::names::{InstanceName, NodeName};
use chainweir_common::plan::Shed;
use chainweir_common::slice::Step;
use chainweir_common::traffic::Side;
use chainweir_common::wire::{FlowKey, Handover, HandoverStep, Place, Repin};

use super::pins::Movable;
use super::topology::{Topology, number_in};

/// Packets that wait in a hot instance still need the old pins.
const OLD_PATH_EMPTY: Duration = Duration::from_secs(1);
/// Keeps a handover well inside one frame. The next order moves more.
const MOST_FLOWS: usize = 10_000;

/// An instance that is to shed flows.
pub struct Departure {
    pub topology: Topology,
    pub node: NodeName,
    pub instance: InstanceName,
    pub lanes: Vec<Step>,
    pub shed: Shed,
    /// The node of each instance that has room.
    pub homes: BTreeMap<InstanceName, NodeName>,
}

struct Flow<'a> {
    step: &'a Step,
    key: FlowKey,
    /// Where it goes from this node, toward the entry and toward the exit.
    neighbours: [Place; 2],
}

impl Departure {
    /// The numbers of the instance's ports.
    pub fn ports(&self) -> BTreeSet<u16> {
        let ports = self
            .lanes
            .iter()
            .flat_map(|step| Side::ALL.map(|side| self.topology.lane_port(&self.instance, step, side)));
        ports.flatten().map(|(_, port)| port.number).collect()
    }

    /// The handover for the flows that are pinned `now`. Their packets since `before` tell how heavy they are.
    pub fn handover(&self, before: &Movable, now: &Movable) -> Handover {
        let (flows, packets): (Vec<Flow<'_>>, Vec<u64>) =
            self.lanes.iter().flat_map(|step| self.flows(step, before, now)).unzip();
        let targets: Vec<_> = self
            .shed
            .room
            .iter()
            .filter_map(|(name, room)| Some((name, self.homes.get(name)?, *room)))
            .collect();
        let rooms: Vec<f64> = targets.iter().map(|(_, _, room)| *room).collect();

        // By phase and node: new pins, then pins that change, then the neighbours' pins.
        let mut phases: [BTreeMap<&NodeName, Vec<Repin>>; 3] = Default::default();
        let mut old = Vec::new();
        let moves = choose(&packets, self.shed.share, &rooms);
        for (flow, (instance, home, _)) in
            moves.into_iter().take(MOST_FLOWS).map(|(flow, target)| (&flows[flow], targets[target]))
        {
            for (side, neighbour) in Side::ALL.into_iter().zip(&flow.neighbours) {
                let repin = |near: Option<Place>, far: Option<Place>| Repin {
                    chain: flow.step.chain.clone(),
                    hop: flow.step.index + side as usize,
                    flow: flow.key,
                    places: if side == Side::Entry { [far, near] } else { [near, far] },
                };
                let theirs = if let Place::Node(node) = neighbour { node } else { &self.node };
                let arrived = Some(Place::Instance(instance.clone()));
                if theirs == home {
                    phases[1].entry(home).or_default().push(repin(arrived, None));
                } else {
                    phases[0]
                        .entry(home)
                        .or_default()
                        .push(repin(arrived, Some(Place::Node(theirs.clone()))));
                    phases[2].entry(theirs).or_default().push(repin(Some(Place::Node(home.clone())), None));
                }
                old.extend((*home != self.node && *theirs != self.node).then(|| repin(None, None)));
            }
        }

        let step = |node: &NodeName, delay, pins| HandoverStep { node: node.clone(), delay, pins };
        let moving: Vec<_> =
            phases.into_iter().flatten().map(|(node, pins)| step(node, Duration::ZERO, pins)).collect();
        if moving.is_empty() {
            return Handover::new();
        }
        // A late packet on the old path draws the flow's replies back to it, so all is said a second time.
        let (wait, clean) =
            (step(&self.node, OLD_PATH_EMPTY, Vec::new()), step(&self.node, Duration::ZERO, old));
        [moving.clone(), vec![wait], moving, vec![clean]].concat().into()
    }

    /// The flows through one lane. One whose pins do not pair up, as when it is rewritten inside, stays.
    fn flows<'a>(&self, step: &'a Step, before: &Movable, now: &Movable) -> Vec<(Flow<'a>, u64)> {
        let [Some(entry), Some(exit)] =
            Side::ALL.map(|side| self.topology.lane_port(&self.instance, step, side))
        else {
            return Vec::new();
        };
        let neighbour = |key: FlowKey, side: Side| {
            let (hop, own) = [entry, exit][side as usize];
            let (mark, _) =
                now.get(&(hop.zone(), key)).filter(|(mark, _)| number_in(own.side, *mark) == own.number)?;
            hop.on(side).find(|port| port.number == number_in(side, *mark)).map(|port| port.place.clone())
        };
        let flow = |(pin, (_, packets)): (&(u16, FlowKey), &(u32, u64))| {
            let neighbours = [neighbour(pin.1, Side::Entry)?, neighbour(pin.1, Side::Exit)?];
            Some((
                Flow { step, key: pin.1, neighbours },
                packets.saturating_sub(before.get(pin).map_or(0, |(_, then)| *then)),
            ))
        };
        now.iter().filter(|((zone, _), _)| *zone == entry.0.zone()).filter_map(flow).collect()
    }
}

/// Pairs flows with targets, so that `share` of all `packets` moves. The heaviest go first, which
/// makes them few. Unless everything must move, none goes where it does not fit in `rooms`.
fn choose(packets: &[u64], share: f64, rooms: &[f64]) -> Vec<(usize, usize)> {
    let (total, all) = (packets.iter().sum::<u64>().max(1) as f64, share >= 1.0);
    // Per target: its room in packets, and the flows given to it, which spreads idle ones.
    let mut targets: Vec<(f64, usize)> = rooms.iter().map(|room| (room * total, 0)).collect();
    let mut order: Vec<usize> = (0..packets.len()).collect();
    order.sort_by_key(|flow| std::cmp::Reverse(packets[*flow]));
    let (mut moves, mut left) = (Vec::new(), share * total);
    for flow in order {
        let weight = packets[flow] as f64;
        let fitness = |target: &(f64, usize)| if weight > 0.0 { target.0 } else { -(target.1 as f64) };
        let Some((index, target)) =
            targets.iter_mut().enumerate().max_by(|a, b| fitness(a.1).total_cmp(&fitness(b.1)))
        else {
            break;
        };
        if all || (left > 0.0 && weight > 0.0 && weight <= target.0) {
            *target = (target.0 - weight, target.1 + 1);
            left -= weight;
            moves.push((flow, index));
        }
    }
    moves
}

#[cfg(test)]
mod tests {
    use chainweir_common::plan::Phase::Ready;

    use super::super::topology::tests::topology;
    use super::*;

    #[test]
    fn the_fewest_flows_that_fit_are_moved() {
        let packets = [5, 40, 10, 25, 20, 0];
        assert_eq!(choose(&packets, 0.3, &[0.5]), [(1, 0)]);
        assert_eq!(choose(&packets, 0.3, &[0.3]), [(3, 0), (0, 0)]);
        assert_eq!(choose(&packets, 0.4, &[0.2, 0.25]), [(3, 1), (4, 0)]);
        assert_eq!(choose(&[0; 4], 1.0, &[0.0, 0.9]), [(0, 1), (1, 0), (2, 1), (3, 0)]);
    }

    #[test]
    fn pins_are_made_at_the_new_node_before_any_neighbour_sends_there_and_removed_last() {
        let topology = topology("x", &[&[("old", "x", Ready, 1), ("new", "y", Ready, 1)]], "");
        let (step, instance) =
            (Step { chain: "web".parse().unwrap(), index: 0 }, "old".parse::<InstanceName>().unwrap());
        let end = ("198.18.0.1".parse().unwrap(), 1);
        let flow = FlowKey { protocol: 17, source: end, destination: end };
        let pins: Movable = topology
            .hops()
            .map(|hop| ((hop.zone(), flow), (hop.ports.iter().map(|port| port.mark()).sum(), 0)))
            .collect();
        let shed = Shed { order: 1, share: 1.0, room: [("new".parse().unwrap(), 1.0)].into() };
        let homes = [("new".parse().unwrap(), "y".parse().unwrap())].into();
        let departure =
            Departure { topology, node: "x".parse().unwrap(), instance, lanes: vec![step], shed, homes };

        let handover = departure.handover(&pins, &pins);
        let turns: Vec<_> = handover.iter().map(|step| (step.node.as_str(), step.pins.len())).collect();
        assert_eq!(turns, [("y", 2), ("a", 1), ("b", 1), ("x", 0), ("y", 2), ("a", 1), ("b", 1), ("x", 2)]);
        let (node, new) = (
            |name: &str| Some(Place::Node(name.parse().unwrap())),
            Some(Place::Instance("new".parse().unwrap())),
        );
        assert_eq!(
            [&handover[0].pins[0].places, &handover[0].pins[1].places],
            [&[node("a"), new.clone()], &[new, node("b")]]
        );
        assert_eq!(
            [&handover[1].pins[0].places, &handover[2].pins[0].places],
            [&[None, node("y")], &[node("y"), None]]
        );
    }
}
