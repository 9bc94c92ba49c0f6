//! The slim binary for hosts that run only the node daemon.

use std::io::Write;
use std::process::ExitCode;

use chainweir_node::program::{self, NodeOptions, StateOption};
use clap::{Parser, Subcommand};

/// The chainweir node daemon: runs function instances and steers chains through them
#[derive(Parser)]
#[command(name = "chainweir-node", version, subcommand_negates_reqs = true)]
struct Arguments {
    #[command(flatten)]
    state: StateOption,
    #[command(flatten)]
    node: Option<NodeOptions>,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Remove what a stopped or killed node left on this host
    Down,
}

fn main() -> ExitCode {
    program::run(async || {
        let Arguments { state, node, command } = Arguments::parse();
        match (command, node) {
            (Some(Command::Down), _) => {
                let removed = chainweir_node::down(&state.folder()).await?;
                Ok(writeln!(std::io::stdout(), "{}", program::after_down(removed, &state.folder()))?)
            }
            (None, Some(node)) => program::node(node, &state.folder()).await,
            (None, None) => Err(program::BadInput("name this node with --name".to_owned()).into()),
        }
    })
}
