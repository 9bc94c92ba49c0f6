//! Removes all that a node made. It goes on past errors, and reports them all.

use anyhow::{Result, bail};
use chainweir_common::state_dir::StateDir;

use crate::installation::{Folders, remove_folder};
use crate::instance::{Site, demolish};
use crate::keeper::Keeper;
use crate::kernel::cgroup::Cgroup;
use crate::kernel::namespace::Namespace;
use crate::kernel::network::Network;
use crate::ledger::Ledger;
use crate::preflight::check_privileges;
use crate::steering::host::Host;

/// Removes what the node that ran from `state` left on this host, and tells whether there was a record
/// of one. The controller's store stays.
pub async fn down(state: &StateDir) -> Result<bool> {
    check_privileges()?;
    let _claim = state.path().exists().then(|| state.claim("node")).transpose()?;
    let (folders, own, here) = (Folders::of(state)?, Cgroup::own()?, Namespace::current()?);
    // Without a ledger, whatever follows from the folder's path can still be found.
    let ledger = Ledger::load(&folders)?;
    let tag = ledger.as_ref().map_or(folders.first_tag(), |ledger| ledger.tag);
    let cgroup = ledger
        .as_ref()
        .map_or_else(|| own.child(&tag.cgroup(here.id())), |ledger| own.at(ledger.cgroup.clone()));
    let host = match &ledger {
        Some(ledger) if ledger.host != here.id() => Namespace::find(ledger.host),
        _ => Some(here),
    };

    let mut errors = Vec::new();
    if let Some(host) = host {
        let original = ledger.as_ref().map(|ledger| ledger.original.clone()).unwrap_or_default();
        errors.extend(Host::open(host, tag)?.withdraw(&original).await);
    }
    if let Some(keeper) = Keeper::find(&folders.hub()) {
        errors.extend(remove_hub(keeper).await.err());
    }
    let site = Site { folders, cgroup, bell: Default::default() };
    let in_cgroups = site.cgroup.children().into_iter().filter_map(|name| name.parse().ok());
    for name in in_cgroups.chain(site.folders.instances()).collect::<std::collections::BTreeSet<_>>() {
        errors.extend(demolish(&site, &name).await.err());
    }
    errors.extend(site.cgroup.destroy().await.err());
    site.cgroup.restore_parent();
    if !errors.is_empty() {
        let list: String = errors.iter().map(|error| format!("\n  {error:#}")).collect();
        bail!("not all could be removed; run `chainweir down` again once this is mended:{list}");
    }
    remove_folder(site.folders.root())?;
    Ok(ledger.is_some())
}

/// The kernel clears a dead namespace only later, and until then its tunnels would keep their VNIs.
async fn remove_hub(keeper: Keeper) -> Result<()> {
    let hub = Network::open(keeper.namespace.clone())?;
    let links = hub.links().await?;
    let indices: Vec<u32> = links
        .iter()
        .filter(|(name, _)| crate::steering::hub::is_cable(name))
        .map(|(_, link)| link.index)
        .collect();
    hub.remove_links(&indices).await.and(keeper.stop().await)
}
