//! The HTTP routes on the control socket.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::rejection::JsonRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, patch, put};
use axum::{Json, Router};
use chainweir_common::config::Policies;
use chainweir_common::hint::suggest;
use chainweir_common::names::InstanceName;

use crate::api::{Drain, Event, Log, Refusal, Scale, Status};
use crate::control::{Declined, Inbox, Input};
use crate::links::Links;
use crate::orders::Order;

type Shared = State<(Inbox, Arc<Links>)>;
type Body<T> = Result<Json<T>, JsonRejection>;
type Answer<T> = Result<Json<T>, Failure>;

struct Failure(StatusCode, String);

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(Refusal { error: self.1 })).into_response()
    }
}

impl From<JsonRejection> for Failure {
    fn from(rejection: JsonRejection) -> Self {
        Self(rejection.status(), rejection.body_text())
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self(StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}"))
    }
}

fn stopping() -> Failure {
    Failure(StatusCode::SERVICE_UNAVAILABLE, "the controller is stopping".to_owned())
}

pub fn routes(inbox: Inbox, links: Arc<Links>) -> Router {
    Router::new()
        .route("/v1/status", get(status))
        .route("/v1/events", get(events))
        .route("/v1/policy", patch(set_policy))
        .route("/v1/prices", patch(set_prices))
        .route("/v1/functions/{name}/scale", put(scale))
        .route("/v1/nodes/{name}/drain", put(drain))
        .route("/v1/instances/{name}/log", get(log))
        .with_state((inbox, links))
}

async fn status(State((inbox, _)): Shared) -> Answer<Status> {
    inbox.ask(Input::Status).await.map(Json).ok_or_else(stopping)
}

async fn events(State((inbox, _)): Shared) -> Answer<Vec<Event>> {
    Ok(Json(inbox.ask(Input::Events).await.ok_or_else(stopping)??))
}

async fn set_policy(State((inbox, _)): Shared, body: Body<Policies<Option<String>>>) -> Answer<Event> {
    order(&inbox, Order::Policy(body?.0)).await
}

async fn set_prices(State((inbox, _)): Shared, body: Body<BTreeMap<String, f64>>) -> Answer<Event> {
    order(&inbox, Order::Prices(body?.0)).await
}

async fn scale(State((inbox, _)): Shared, Path(name): Path<String>, body: Body<Scale>) -> Answer<Event> {
    order(&inbox, Order::Hold(name, body?.instances)).await
}

async fn drain(State((inbox, _)): Shared, Path(name): Path<String>, body: Body<Drain>) -> Answer<Event> {
    order(&inbox, Order::Drain(name, body?.drained)).await
}

async fn order(inbox: &Inbox, order: Order) -> Answer<Event> {
    match inbox.ask(|reply| Input::Order(order, reply)).await.ok_or_else(stopping)? {
        Ok(event) => Ok(Json(event)),
        Err(Declined::Invalid(why)) => Err(Failure(StatusCode::UNPROCESSABLE_ENTITY, why)),
        Err(Declined::Failed(error)) => Err(error.into()),
    }
}

async fn log(State((inbox, links)): Shared, Path(name): Path<String>) -> Answer<Log> {
    let name: InstanceName = name.parse().map_err(|why| Failure(StatusCode::UNPROCESSABLE_ENTITY, why))?;
    if let Some(text) = links.read_log(&name).await {
        return Ok(Json(Log { text }));
    }
    let status = inbox.ask(Input::Status).await.ok_or_else(stopping)?;
    Err(match status.instances.iter().find(|instance| instance.name == name) {
        Some(instance) => Failure(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("node {} has not answered with the log of {name}", instance.node),
        ),
        None => {
            let hint = suggest(name.as_str(), status.instances.iter().map(|instance| instance.name.as_str()));
            Failure(StatusCode::NOT_FOUND, format!("`{name}` is not an instance; {hint}"))
        }
    })
}
