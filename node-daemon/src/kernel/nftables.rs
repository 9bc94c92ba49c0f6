//! Runs `nft`, and keeps one table as it should be.

use std::io;
use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, Result, bail};
use rtnetlink::packet_core::NLM_F_ACK;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use super::namespace::Namespace;
use super::netfilter::{Netfilter, fixed};
use super::process::find_program;
use super::ruleset::Ruleset;

pub fn program() -> Result<PathBuf> {
    find_program("nft").context("the program `nft` is missing; install the package nftables")
}

/// Runs `nft` in `namespace`, and gives what it prints.
pub async fn nft(namespace: &Namespace, arguments: &[&str], input: &str) -> Result<String> {
    let mut command = Command::new(program()?);
    // In a group of its own, so that Ctrl-C cannot stop it halfway through a clean-up.
    command
        .args(arguments)
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = namespace.enter(|| command.spawn()).context("cannot run nft")?;
    let stdin = child.stdin.take();
    let feed = async {
        // If it stops reading, its exit status tells why.
        if let Some(mut stdin) = stdin {
            let _ = stdin.write_all(input.as_bytes()).await;
        }
    };
    let output = tokio::join!(feed, child.wait_with_output()).1?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        bail!("nft refused: {}", complaint.lines().take(2).collect::<Vec<_>>().join(": "));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Runs `script` as one transaction.
pub async fn run(namespace: &Namespace, script: &str) -> Result<()> {
    nft(namespace, &["-f", "-"], script).await.map(drop)
}

pub async fn remove_table(namespace: &Namespace, name: &str) -> Result<()> {
    run(namespace, &format!("add table inet {name}\ndelete table inet {name}\n")).await
}

/// A table that chainweir owns.
pub struct Table {
    namespace: Namespace,
    name: String,
    socket: Netfilter,
    /// What the kernel holds, as far as is known.
    applied: Option<Ruleset>,
    /// The count of transactions in the namespace when that was last certain.
    generation: u32,
    /// How `nft` listed the table when it was right.
    listing: Option<String>,
}

impl Table {
    pub fn new(namespace: &Namespace, name: &str) -> Result<Self> {
        let socket = Netfilter::open(namespace).context("cannot open a netfilter socket")?;
        Ok(Self {
            namespace: namespace.clone(),
            name: name.to_owned(),
            socket,
            applied: None,
            generation: 0,
            listing: None,
        })
    }

    /// Makes the table equal to `wanted`, in one transaction.
    pub async fn apply(&mut self, wanted: Ruleset) -> Result<()> {
        if self.applied.as_ref() == Some(&wanted) {
            return Ok(());
        }
        let generation = self.generation()?;
        let before = self.applied.take().filter(|_| generation == self.generation);
        self.listing = None;
        run(&self.namespace, &wanted.script(&self.name, before.as_ref())).await?;
        (self.applied, self.generation) = (Some(wanted), generation.wrapping_add(1));
        Ok(())
    }

    /// Rewrites the table if someone else may have changed it. Tells whether anyone has changed any
    /// table in the namespace; as long as nobody has, this costs one netlink request.
    pub async fn audit(&mut self) -> Result<bool> {
        let generation = self.generation()?;
        if generation == self.generation {
            return Ok(false);
        }
        if self.listing.is_some() && self.listing == self.list().await {
            self.generation = generation;
        } else if let Some(wanted) = self.applied.take() {
            self.apply(wanted).await?;
            // With this to compare, other programs' changes need not be answered with a rewrite each.
            self.listing = self.list().await;
        }
        Ok(true)
    }

    async fn list(&self) -> Option<String> {
        nft(&self.namespace, &["list", "table", "inet", &self.name], "").await.ok()
    }

    fn generation(&mut self) -> io::Result<u32> {
        const GET_GENERATION: u16 = 0xa10;
        let mut generation = 0;
        self.socket.request(GET_GENERATION, NLM_F_ACK, 0, &[], |_, attributes| {
            generation = fixed(attributes, &[1]).map_or(0, u32::from_be_bytes);
        })?;
        Ok(generation)
    }
}
