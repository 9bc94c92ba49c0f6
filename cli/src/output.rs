//! Writes a command's result, for people or as one JSON value.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;
use chainweir_common::hint::printable;
use serde::Serialize;

/// A command may give its result and then fail, and standard output must still hold only one value.
static HAS_RESULT: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, clap::Args)]
pub struct Output {
    /// Write one JSON value, and nothing else, to standard output
    #[arg(long, global = true)]
    json: bool,
}

impl Output {
    pub fn result<T: Serialize>(self, value: &T, text: impl FnOnce(&T) -> String) -> Result<()> {
        HAS_RESULT.store(true, Ordering::Relaxed);
        let mut text = if self.json { serde_json::to_string_pretty(value)? } else { printable(&text(value)) };
        if !text.is_empty() && !text.ends_with('\n') {
            text.push('\n');
        }
        match io::stdout().write_all(text.as_bytes()) {
            // The reader has seen enough.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            outcome => Ok(outcome?),
        }
    }

    /// With `--json`, makes `error` the result if there is no other.
    pub fn failure(self, error: &anyhow::Error) {
        if !HAS_RESULT.load(Ordering::Relaxed) {
            let _ = self.result(&serde_json::json!({ "error": format!("{error:#}") }), |_| String::new());
        }
    }

    /// A line on the way to the result. Beside JSON it goes to standard error.
    pub fn progress(self, line: &str) {
        let _ = if self.json { writeln!(io::stderr(), "{line}") } else { writeln!(io::stdout(), "{line}") };
    }
}
