//! The commands that run a controller: `controller` and `up`.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Result, bail};
use chainweir_common::state_dir::StateDir;
use chainweir_controller::{Controller, Farewell, load_config};
use chainweir_node::program::{BadInput, interruption};
use chainweir_node::{ControllerAddress, Daemon, check_functions, check_host, check_interfaces};

pub async fn controller(file: &Path, listen: Option<SocketAddr>, state: &StateDir) -> Result<()> {
    let config = load_config(file)?;
    if listen.is_none() && config.nodes.len() > 1 {
        bail!(BadInput(format!(
            "{} has {} nodes, which need a way to reach the controller; add --listen with an address of this host",
            file.display(),
            config.nodes.len()
        )));
    }
    let interrupted = interruption()?;
    let controller = Controller::start(config, state, listen)?;
    match listen {
        Some(address) => tracing::info!("waiting for nodes on {address}"),
        None => tracing::info!("waiting for a node that runs from {}", state.path().display()),
    }
    tokio::select! {
        () = interrupted => {}
        () = controller.failed() => {}
    }
    controller.stop(Farewell::KeepInstances).await
}

pub async fn up(file: &Path, state: &StateDir) -> Result<()> {
    let config = load_config(file)?;
    let [name] = &config.nodes.keys().cloned().collect::<Vec<_>>()[..] else {
        bail!(BadInput(format!(
            "`up` runs one node, and {} has {}; run `chainweir controller`, and `chainweir node` on each host",
            file.display(),
            config.nodes.len()
        )));
    };
    check_interfaces(&config, name).await?;
    check_host().await?;
    check_functions(&config, name)?;
    let interrupted = interruption()?;
    // Neither half may start while the other's place is taken.
    drop(state.claim("node")?);
    let controller = Controller::start(config, state, None)?;
    let node = match Daemon::start(name.clone(), state).await {
        Ok(node) => node,
        Err(error) => return controller.stop(Farewell::KeepInstances).await.and(Err(error)),
    };
    tracing::info!("running; `chainweir status` shows the chains, and Ctrl-C removes them");
    let stop = async {
        tokio::select! {
            () = interrupted => {}
            () = controller.failed() => {}
        }
    };
    let ran = node.run(ControllerAddress::Local(state.clone()), stop).await;
    let stopped = controller.stop(Farewell::ForgetInstances).await;
    chainweir_node::down(state).await?;
    tracing::info!("stopped, and removed all that it made");
    ran.and(stopped)
}
