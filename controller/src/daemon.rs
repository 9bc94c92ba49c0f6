//! Starts and stops the controller's threads and sockets.

use std::fs::File;
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use chainweir_common::config::Config;
use chainweir_common::state_dir::{Socket, StateDir};
use chainweir_common::wire::Stream;
use tokio::net::{TcpListener, UnixListener};
use tokio::runtime;
use tokio_util::sync::CancellationToken;

use crate::control::{Control, Inbox, Input};
use crate::links::Links;
use crate::server;
use crate::store::Store;

/// What the store should say of the instances once the controller has stopped.
#[derive(Clone, Copy, Debug)]
pub enum Farewell {
    /// They run on, and the next controller takes them over.
    KeepInstances,
    /// They have been removed.
    ForgetInstances,
}

/// A running controller.
pub struct Controller {
    state: StateDir,
    inbox: Inbox,
    /// Cancelled when the control loop ends, for whatever reason.
    ended: CancellationToken,
    control: JoinHandle<Result<()>>,
    sockets: JoinHandle<()>,
    _claim: File,
}

impl Controller {
    /// Starts a controller on threads of its own. Nodes on this host reach it through `state`, and
    /// others at `listen`.
    pub fn start(config: Config, state: &StateDir, listen: Option<SocketAddr>) -> Result<Self> {
        let claim = state.claim("controller")?;
        let remote = listen.map(|address| {
            let listener = std::net::TcpListener::bind(address)
                .with_context(|| format!("cannot listen on {address}"))?;
            listener.set_nonblocking(true)?;
            anyhow::Ok(listener)
        });
        let remote = remote.transpose()?;
        let links = Arc::new(Links::new(config.nodes.keys()));
        let control =
            Control::start(config, Store::open(&state.path().join("store.sqlite"))?, links.clone())?;

        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let (api, local, remote) = {
            let _inside = runtime.enter();
            let listen = |socket| {
                state.listen(socket).with_context(|| format!("cannot listen in {}", state.path().display()))
            };
            (listen(Socket::Control)?, listen(Socket::Nodes)?, remote.map(TcpListener::from_std).transpose()?)
        };
        let (inbox, inputs) = Inbox::new();
        let ended = CancellationToken::new();
        let guard = ended.clone().drop_guard();
        let control = thread::Builder::new().name("control".into()).spawn(move || {
            let _guard = guard;
            control.run(&inputs)
        })?;
        let serve = {
            let (inbox, ended) = (inbox.clone(), ended.clone());
            async move {
                tokio::select! {
                    _ = axum::serve(api, server::routes(inbox.clone(), links.clone())) => {}
                    () = accept_nodes(local, remote, links, inbox) => {}
                    () = ended.cancelled() => {}
                }
            }
        };
        let sockets = thread::Builder::new().name("sockets".into()).spawn(move || {
            runtime.block_on(serve);
        })?;
        Ok(Self { state: state.clone(), inbox, ended, control, sockets, _claim: claim })
    }

    /// Completes if the controller stops by itself, which is a fault. [`Self::stop`] then tells why.
    pub async fn failed(&self) {
        self.ended.cancelled().await;
    }

    /// Stops the controller.
    pub async fn stop(self, farewell: Farewell) -> Result<()> {
        self.inbox.send(Input::Stop(farewell)).await;
        self.ended.cancelled().await;
        let outcome = self.control.join().map_err(|_| anyhow!("the control loop crashed"));
        let _ = self.sockets.join();
        self.state.remove(Socket::Control);
        self.state.remove(Socket::Nodes);
        outcome?
    }
}

async fn accept_nodes(local: UnixListener, remote: Option<TcpListener>, links: Arc<Links>, inbox: Inbox) {
    let from_afar = async || {
        let Some(remote) = &remote else { return std::future::pending().await };
        let (stream, peer) = remote.accept().await?;
        stream.set_nodelay(true)?;
        Ok((Box::new(stream) as Box<dyn Stream>, peer.to_string()))
    };
    loop {
        let accepted: std::io::Result<(Box<dyn Stream>, String)> = tokio::select! {
            accepted = local.accept() => accepted.map(|(stream, _)| (Box::new(stream) as _, "this host".to_owned())),
            accepted = from_afar() => accepted,
        };
        match accepted {
            Ok((stream, peer)) => drop(tokio::spawn(links.clone().serve(stream, peer, inbox.clone()))),
            Err(error) => {
                // Out of descriptors, most likely, and trying again at once would spin.
                tracing::warn!("cannot accept a node: {error}");
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        }
    }
}
