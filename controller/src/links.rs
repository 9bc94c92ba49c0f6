//! The controller's end of the links to nodes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use chainweir_common::hint::suggest;
use chainweir_common::names::{InstanceName, NodeName};
use chainweir_common::slice::NodePlan;
use chainweir_common::wire::{self, FromNode, LinkError, Receiver, Sender, Stream, ToNode};
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;

use crate::control::{Inbox, Input};

pub struct Links {
    /// Each node's latest slice. A slow node skips the ones between.
    plans: BTreeMap<NodeName, watch::Sender<Option<NodePlan>>>,
    /// Other messages, for the nodes that are connected.
    outboxes: Mutex<BTreeMap<NodeName, mpsc::Sender<ToNode>>>,
    log_readers: Mutex<BTreeMap<u64, mpsc::Sender<Option<String>>>>,
    next_request: AtomicU64,
}

impl Links {
    pub fn new<'a>(nodes: impl Iterator<Item = &'a NodeName>) -> Self {
        let plans = nodes.map(|node| (node.clone(), watch::Sender::new(None))).collect();
        Self {
            plans,
            outboxes: Mutex::default(),
            log_readers: Mutex::default(),
            next_request: AtomicU64::new(0),
        }
    }

    pub fn publish(&self, node: &NodeName, slice: NodePlan) {
        if let Some(latest) = self.plans.get(node) {
            latest.send_replace(Some(slice));
        }
    }

    /// Asks every node, because the log of an instance that is gone outlives its place in the plan.
    pub async fn read_log(&self, instance: &InstanceName) -> Option<String> {
        let request = self.next_request.fetch_add(1, Ordering::Relaxed);
        let (reader, mut answers) = mpsc::channel(self.plans.len());
        self.log_readers.lock().insert(request, reader);
        let ask = |outbox: &&mpsc::Sender<ToNode>| {
            outbox.try_send(ToNode::ReadLog(request, instance.clone())).is_ok()
        };
        let asked = self.outboxes.lock().values().filter(ask).count();
        let first = async {
            for _ in 0..asked {
                if let Some(text) = answers.recv().await? {
                    return Some(text);
                }
            }
            None
        };
        let text = timeout(Duration::from_secs(3), first).await.ok().flatten();
        let mut readers = self.log_readers.lock();
        drop(answers);
        readers.retain(|_, reader| !reader.is_closed());
        text
    }

    /// Serves one connection to its end.
    pub async fn serve(self: Arc<Self>, stream: Box<dyn Stream>, peer: String, inbox: Inbox) {
        if let Err(error) = self.greet(stream, &inbox).await {
            tracing::warn!("a connection from {peer} was dropped: {error}");
        }
    }

    async fn greet(&self, stream: Box<dyn Stream>, inbox: &Inbox) -> Result<(), LinkError> {
        let (mut sender, mut receiver) = wire::handshake(stream).await?;
        let hello =
            timeout(Duration::from_secs(3), receiver.receive()).await.map_err(|_| LinkError::Silent)?;
        let FromNode::Hello(node) = hello? else { return Err(LinkError::Stranger) };
        let Some(plans) = self.plans.get(&node) else {
            let hint = suggest(node.as_str(), self.plans.keys().map(NodeName::as_str));
            let refusal = format!("the controller's configuration has no node `{node}`; {hint}");
            tracing::warn!("{refusal}");
            return sender.send(&ToNode::Refused(refusal)).await;
        };
        let (outbox, messages) = mpsc::channel(256);
        let first =
            self.outboxes.lock().entry(node.clone()).or_insert_with(|| outbox.clone()).same_channel(&outbox);
        if !first {
            return sender.send(&ToNode::NameTaken).await;
        }
        let Err(error) = tokio::select! {
            ended = self.listen(&node, receiver, inbox) => ended,
            ended = speak(sender, plans.subscribe(), messages) => ended,
        };
        // In this order, so that the loop hears of the end before any report from a successor.
        inbox.send(Input::Left(node.clone(), error.to_string())).await;
        self.outboxes.lock().remove(&node);
        Ok(())
    }

    async fn listen(
        &self,
        node: &NodeName,
        mut receiver: Receiver,
        inbox: &Inbox,
    ) -> Result<std::convert::Infallible, LinkError> {
        loop {
            match receiver.receive().await? {
                FromNode::Report(report) => inbox.send(Input::Reported(node.clone(), Box::new(report))).await,
                FromNode::Log(request, text) => {
                    drop(self.log_readers.lock().get(&request).map(|reader| reader.try_send(text)))
                }
                FromNode::Handover(steps) => {
                    // If its next node is away, a handover stops where it is, and the old path still carries its flows.
                    let outbox = steps.front().and_then(|step| self.outboxes.lock().get(&step.node).cloned());
                    let _ = outbox.map(|outbox| outbox.try_send(ToNode::Handover(steps)).is_ok());
                }
                FromNode::Hello(_) => return Err(LinkError::Garbled("a second greeting".to_owned())),
            }
        }
    }
}

async fn speak(
    mut sender: Sender,
    mut plans: watch::Receiver<Option<NodePlan>>,
    mut messages: mpsc::Receiver<ToNode>,
) -> Result<std::convert::Infallible, LinkError> {
    plans.mark_changed();
    loop {
        let next = async {
            tokio::select! {
                biased;
                _ = plans.changed() => plans.borrow_and_update().clone().map(ToNode::Plan),
                message = messages.recv() => message,
            }
        };
        if let Some(message) = sender.beat_until(next).await? {
            sender.send(&message).await?;
        }
    }
}
