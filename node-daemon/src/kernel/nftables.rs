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
    run(namespace, &format!("add table {name}\ndelete table {name}\n")).await
}

/// The tables that chainweir owns in one namespace. Each name starts with a family.
pub struct Tables<const N: usize> {
    namespace: Namespace,
    names: [String; N],
    socket: Netfilter,
    /// What the kernel holds, as far as is known.
    applied: Option<[Ruleset; N]>,
    /// The count of transactions in the namespace when that was last certain.
    generation: u32,
    /// How `nft` listed the tables when they were right.
    listing: Option<String>,
}

impl<const N: usize> Tables<N> {
    pub fn new(namespace: &Namespace, names: [String; N]) -> Result<Self> {
        let socket = Netfilter::open(namespace).context("cannot open a netfilter socket")?;
        Ok(Self { namespace: namespace.clone(), names, socket, applied: None, generation: 0, listing: None })
    }

    /// Makes the tables equal to `wanted`, in one transaction.
    pub async fn apply(&mut self, wanted: [Ruleset; N]) -> Result<()> {
        if self.applied.as_ref() == Some(&wanted) {
            return Ok(());
        }
        let generation = self.generation()?;
        // If others have changed anything, the tables may not be as they were left, and are replaced whole.
        let before = self.applied.take().filter(|_| generation == self.generation);
        let script = |index: usize| {
            wanted[index].script(&self.names[index], before.as_ref().map(|before| &before[index]))
        };
        self.listing = None;
        run(&self.namespace, &(0..N).map(script).collect::<String>()).await?;
        (self.applied, self.generation) = (Some(wanted), generation.wrapping_add(1));
        Ok(())
    }

    /// Notes how the tables look, so that others' changes to their own need not be answered with a rewrite.
    pub async fn remember_listing(&mut self) -> Result<()> {
        if self.listing.is_none() {
            let listing = self.list().await;
            self.listing = if self.generation()? == self.generation { listing } else { None };
        }
        Ok(())
    }

    /// Rewrites the tables if someone else may have changed them. Tells whether anyone has changed any
    /// table in the namespace; as long as nobody has, this costs one netlink request.
    pub async fn audit(&mut self) -> Result<bool> {
        let generation = self.generation()?;
        if generation == self.generation {
            return Ok(false);
        }
        if self.listing.is_some() && self.listing == self.list().await {
            self.generation = generation;
        } else if let Some(wanted) = self.applied.take() {
            if self.listing.is_some() {
                tracing::warn!("something had changed the nftables table {}; it is repaired", self.names[0]);
            }
            self.apply(wanted).await?;
        }
        Ok(true)
    }

    async fn list(&self) -> Option<String> {
        let script: String = self.names.iter().map(|name| format!("list table {name}\n")).collect();
        nft(&self.namespace, &["-f", "-"], &script).await.ok()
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
