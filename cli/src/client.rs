//! Calls the controller's API on its local socket.

use std::io::ErrorKind;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use chainweir_common::state_dir::{Socket, StateDir};
use chainweir_controller::api::Refusal;
use chainweir_node::program::BadInput;
use http_body_util::BodyExt;
use hyper::{Method, Request, header};
use hyper_util::rt::TokioIo;
use serde::Serialize;
use serde::de::DeserializeOwned;

const PATIENCE: Duration = Duration::from_secs(10);

pub async fn get<T: DeserializeOwned>(state: &StateDir, path: &str) -> Result<T> {
    call(state, Method::GET, path, String::new()).await
}

pub async fn send<T: DeserializeOwned>(
    state: &StateDir,
    method: Method,
    path: &str,
    body: &impl Serialize,
) -> Result<T> {
    call(state, method, path, serde_json::to_string(body)?).await
}

async fn call<T: DeserializeOwned>(state: &StateDir, method: Method, path: &str, body: String) -> Result<T> {
    let folder = state.path().display();
    let stream = state.connect(Socket::Control).await.map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => anyhow!("the controller in {folder} belongs to another user; run this with sudo"),
        ErrorKind::NotFound if state.path().join("node").exists() && !state.path().join("store.sqlite").exists() => {
            anyhow!("only a node runs from {folder}; run this on the controller's host")
        }
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => anyhow!(
            "no controller runs from {folder}; start one with `chainweir up` or `chainweir controller`, or name its folder with --state-dir"
        ),
        _ => anyhow!("cannot reach the controller in {folder}: {error}"),
    })?;
    let exchange = async {
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let request = Request::builder().method(method).uri(path).header(header::HOST, "localhost");
        let response =
            sender.send_request(request.header(header::CONTENT_TYPE, "application/json").body(body)?).await?;
        anyhow::Ok((response.status(), response.into_body().collect().await?.to_bytes()))
    };
    let answer = tokio::time::timeout(PATIENCE, exchange)
        .await
        .map_err(|_| anyhow!("it has not answered in {PATIENCE:?}"));
    let (status, bytes) =
        answer.flatten().with_context(|| format!("cannot talk to the controller in {folder}"))?;
    if status.is_success() {
        return serde_json::from_slice(&bytes)
            .context("cannot read the controller's answer; check that both are of one release");
    }
    match serde_json::from_slice::<Refusal>(&bytes) {
        Ok(refusal) if status.is_client_error() => bail!(BadInput(refusal.error)),
        Ok(refusal) => bail!(refusal.error),
        Err(_) => bail!("the controller answered {status}; check that both are of one release"),
    }
}
