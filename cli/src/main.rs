//! The `chainweir` command, which holds both daemons.

mod arguments;
mod client;
mod daemons;
mod demo;
mod doctor;
mod operate;
mod output;
mod tables;

use std::process::ExitCode;

use chainweir_node::program;
use clap::Parser;

use crate::arguments::{Arguments, Command, PolicyCommand};

fn main() -> ExitCode {
    program::run(async || {
        let Arguments { state, command } = Arguments::parse();
        let state = state.folder();
        match command {
            Command::Demo { output } => demo::run(output).await,
            Command::Up { config } => daemons::up(&config, &state).await,
            Command::Controller { config, listen } => daemons::controller(&config, listen, &state).await,
            Command::Node(options) => program::node(options, &state).await,
            Command::Down => program::down(&state).await,
            Command::Status { output } => operate::status(&state, output).await,
            Command::Events { output } => operate::events(&state, output).await,
            Command::Logs { instance, output } => operate::logs(&state, &instance, output).await,
            Command::Scale { function, count, output } => {
                operate::scale(&state, &function, count, output).await
            }
            Command::Policy(PolicyCommand::Set { changes, output }) => {
                operate::set_policy(&state, &changes, output).await
            }
            Command::Drain { node, undo, output } => operate::drain(&state, &node, !undo, output).await,
            Command::Doctor { config, name, flows, output } => {
                doctor::run(config.as_deref(), name, flows, output).await
            }
        }
    })
}
