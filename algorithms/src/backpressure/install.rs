//! Algorithm 2 of the first paper: VMs install and uninstall functions from their neighbours' queues.
//!
//! As printed, it installs the function behind the longest outgoing queue, on that queue's VM. But
//! pressure builds up *toward* the entry, so that queue is rarely the one before the bottleneck, and its
//! VM may be full. Here a queue counts only if its own VM has room and time for the function, or if
//! the VMs that it waits for are busy; then a neighbour may install it. A function goes only if the
//! others can carry its work.

use std::collections::{BTreeMap, BTreeSet};

use super::{Function, Network, Progress, Work};

/// A VM that has used this share of its capacity is busy.
const BUSY: f64 = 0.85;
/// A function is uninstalled only if that leaves its other VMs below this share.
const AT_EASE: f64 = 0.5;

/// What a VM tells its neighbours after a round.
#[derive(Clone, Debug, Default)]
pub struct Notice {
    /// The most that it processes in a slot.
    pub capacity: f64,
    /// For each function that it runs, the length of its queue (Q) and what it processed per slot.
    pub incoming: BTreeMap<Function, (f64, f64)>,
    /// For each next function, the work that waits to be sent to it (q).
    pub outgoing: BTreeMap<Function, f64>,
    /// Whether it may install one more function.
    pub has_room: bool,
    /// The functions that it must keep, because new work arrives for them there.
    pub fixed: BTreeSet<Function>,
}

impl Notice {
    /// One for each VM, from the work that waits and from what each processed per slot of each of its functions.
    pub fn all(network: &Network, work: &[Work], rates: &[Vec<f64>]) -> Vec<Self> {
        let of = |(vm, rates): (&super::Vm, &Vec<f64>)| Self {
            capacity: vm.capacity,
            incoming: vm
                .functions
                .iter()
                .zip(rates)
                .map(|((function, _), rate)| (*function, (0.0, *rate)))
                .collect(),
            ..Self::default()
        };
        let mut notices: Vec<Self> = network.vms.iter().zip(rates).map(of).collect();
        for work in work {
            let (notice, function) = (&mut notices[work.vm], network.function(work.progress));
            match notice.incoming.get_mut(&function) {
                Some((length, _)) if !work.outgoing => *length += work.amount,
                _ => *notice.outgoing.entry(function).or_default() += work.amount,
            }
        }
        notices
    }

    fn load(&self) -> f64 {
        self.incoming.values().map(|(_, rate)| rate).sum()
    }

    fn is_busy(&self) -> bool {
        self.load() >= BUSY * self.capacity
    }
}

/// All that one VM may decide from: its own notice, and those of the VMs that its links lead to.
pub struct Neighbourhood<'a> {
    own: (usize, &'a Notice),
    /// Itself among them.
    all: Vec<(usize, &'a Notice)>,
}

/// What one VM would like to change, with the length of the queue that asks for it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wish {
    /// More of a function is needed, to relieve the wishing VM's outgoing queue.
    Install(Function, f64),
    /// The wishing VM can do without a function.
    Uninstall(Function, f64),
}

impl<'a> Neighbourhood<'a> {
    /// That of each VM.
    pub fn all(network: &Network, notices: &'a [Notice]) -> Vec<Self> {
        let around = |(vm, links): (usize, Vec<usize>)| {
            let near: BTreeSet<usize> =
                links.iter().map(|link| network.links[*link].to).chain([vm]).collect();
            Self {
                own: (vm, &notices[vm]),
                all: near.into_iter().map(|other| (other, &notices[other])).collect(),
            }
        };
        network.links_from().into_iter().enumerate().map(around).collect()
    }

    fn hosts(&self, function: Function) -> impl Iterator<Item = &(usize, &'a Notice)> + Clone {
        self.all.iter().filter(move |(_, notice)| notice.incoming.contains_key(&function))
    }

    /// Whether the VMs here that run `function` are busy, taken together.
    fn is_short_of(&self, function: Function) -> bool {
        self.hosts(function).map(|(_, host)| host.load() - BUSY * host.capacity).sum::<f64>() >= 0.0
    }

    /// Whether the other VMs here could take over what `vm` does of `function`, and stay below `share`.
    fn can_spare(&self, (vm, notice): (usize, &Notice), function: Function, share: f64) -> bool {
        let others = self.hosts(function).filter(|(other, _)| *other != vm);
        let room: f64 = others.clone().map(|(_, other)| share * other.capacity - other.load()).sum();
        !notice.fixed.contains(&function) && others.count() > 0 && notice.incoming[&function].1 <= room
    }

    /// Step 3, and else step 2, for this VM's own queues.
    pub fn wish(&self) -> Option<Wish> {
        let own = self.own.1;
        let could_keep = |function| {
            own.has_room && own.load() <= AT_EASE * own.capacity && !own.incoming.contains_key(&function)
        };
        let blocked = own.outgoing.iter().filter(|(function, length)| {
            **length > 0.0 && (could_keep(**function) || self.is_short_of(**function))
        });
        let longest = blocked
            .max_by(|a, b| a.1.total_cmp(b.1))
            .map(|(function, length)| Wish::Install(*function, *length));
        let spare = own.incoming.iter().filter(|(function, _)| self.can_spare(self.own, **function, AT_EASE));
        longest.or(spare
            .min_by(|a, b| a.1.0.total_cmp(&b.1.0))
            .map(|(function, (length, _))| Wish::Uninstall(*function, *length)))
    }

    /// Where `function` could go, the best first: this VM, and then its idlest neighbours. With each
    /// comes the function that must make room, which is that with the shortest queue.
    fn sites(&self, function: Function) -> Vec<(usize, Option<Function>)> {
        let mut free: Vec<_> = self
            .all
            .iter()
            .filter(|(_, notice)| !notice.is_busy() && !notice.incoming.contains_key(&function))
            .collect();
        let rank = |(vm, notice): &(usize, &Notice)| {
            (*vm != self.own.0 || notice.load() > AT_EASE * notice.capacity, notice.load() - notice.capacity)
        };
        free.sort_by(|a, b| rank(a).0.cmp(&rank(b).0).then(rank(a).1.total_cmp(&rank(b).1)));
        let site = |&(vm, notice): &(usize, &Notice)| {
            let spare =
                notice.incoming.iter().filter(|(other, _)| self.can_spare((vm, notice), **other, 1.0));
            let shortest = spare.min_by(|a, b| a.1.0.total_cmp(&b.1.0)).map(|(other, _)| *other);
            if notice.has_room { Some((vm, None)) } else { shortest.map(|other| (vm, Some(other))) }
        };
        free.into_iter().filter_map(site).collect()
    }
}

/// Each VM's wish, the most pressing first: the longest outgoing queues, and then the shortest incoming ones.
pub fn wishes(neighbourhoods: &[Neighbourhood<'_>]) -> Vec<(usize, Wish)> {
    let mut wishes: Vec<_> =
        neighbourhoods.iter().filter_map(|around| Some((around.own.0, around.wish()?))).collect();
    let urgency = |wish: &Wish| match wish {
        Wish::Install(_, length) => *length,
        Wish::Uninstall(_, length) => -length,
    };
    wishes.sort_by(|a, b| urgency(&b.1).total_cmp(&urgency(&a.1)));
    wishes
}

/// One round. Of neighbours, only the one with the most pressing wish acts. No change is made that
/// would cost some `work`, or some function, its way to its chain's end. Tells whether any was.
pub fn rearrange(network: &mut Network, notices: &[Notice], work: &[Work]) -> bool {
    let neighbourhoods = Neighbourhood::all(network, notices);
    let (mut taken, dead) = (vec![false; notices.len()], dead_ends(network, work));
    for (vm, wish) in wishes(&neighbourhoods) {
        let around = &neighbourhoods[vm];
        if around.all.iter().any(|(other, _)| taken[*other]) {
            continue;
        }
        let changes = match wish {
            Wish::Install(function, _) => {
                around.sites(function).into_iter().map(|(host, old)| (host, Some(function), old)).collect()
            }
            Wish::Uninstall(function, _) => vec![(vm, None, Some(function))],
        };
        for (host, new, old) in changes {
            let before = network.vms[host].functions.clone();
            network.vms[host].functions.retain(|(function, _)| Some(*function) != old);
            network.vms[host].functions.extend(new.map(|function| (function, 0.0)));
            if dead_ends(network, work).is_subset(&dead) {
                around.all.iter().for_each(|(other, _)| taken[*other] = true);
                break;
            }
            network.vms[host].functions = before;
        }
    }
    taken.contains(&true)
}

/// The instances, and the queues with `work`, from which no way leads to a chain's end.
fn dead_ends(network: &Network, work: &[Work]) -> BTreeSet<(usize, Progress)> {
    let (can_finish, links_from) = (network.can_finish(), network.links_from());
    let at = |vm: usize, progress: Progress| can_finish[progress.chain][progress.step][vm];
    let instances = network
        .steps()
        .flat_map(|progress| (0..network.vms.len()).map(move |vm| (vm, progress)))
        .filter(|&(vm, progress)| network.vms[vm].runs(network.function(progress)) && !at(vm, progress));
    let has_way = |work: &Work| {
        (!work.outgoing && at(work.vm, work.progress))
            || links_from[work.vm].iter().any(|link| at(network.links[*link].to, work.progress))
    };
    instances.chain(work.iter().filter(|work| !has_way(work)).map(|work| (work.vm, work.progress))).collect()
}
