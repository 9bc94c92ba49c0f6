//! Runs an instance's set-up, processes and readiness check, and notices when a process ends.

use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use chainweir_common::function::{CommandLine, Program, Wiring, Work};
use chainweir_common::names::InstanceName;
use chainweir_common::slice::{InstanceSpec, Step};
use chainweir_common::traffic::{Family, Side};
use futures_util::future::select_all;
use tokio::process::{Child, Command};
use tokio::sync::watch;

use super::Site;
use crate::functions::inspect;
use crate::keeper::Keeper;
use crate::kernel::cgroup::Cgroup;
use crate::kernel::namespace::Namespace;
use crate::kernel::network::Task;
use crate::kernel::process::{self, Process, SYSTEM_PATH};
use crate::steering::addresses::{lane_addresses, lane_port, lane_side};

#[derive(Clone, Debug)]
pub(super) enum Progress {
    /// With what is holding it up.
    Preparing(String),
    /// With its processes, if it has any.
    Running(Vec<u32>),
    Ended(String),
}

/// The task that follows an instance's processes. Dropping it leaves them running.
pub(super) struct Launch {
    progress: watch::Receiver<Progress>,
    _task: Task,
}

/// Tells the daemon how far a launch has come.
struct Reporter {
    progress: watch::Sender<Progress>,
    site: Site,
    name: InstanceName,
}

impl Reporter {
    fn say(&self, progress: Progress) {
        self.progress.send_replace(progress);
        self.site.bell.notify_one();
    }

    fn end(&self, cgroup: &Cgroup, why: &str) {
        self.say(Progress::Ended(match cgroup.ran_out_of_memory() {
            true => format!("{why}, out of memory; raise the function's `memory`"),
            false => format!("{why}; see `chainweir logs {}`", self.name),
        }));
    }
}

impl Launch {
    fn spawn<F>(site: &Site, name: &InstanceName, first: Progress, work: impl FnOnce(Reporter) -> F) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let (progress, receiver) = watch::channel(first);
        let task = tokio::spawn(work(Reporter { progress, site: site.clone(), name: name.clone() }));
        Self { progress: receiver, _task: Task(task) }
    }

    /// Without a launcher there is nothing to run.
    pub fn start(site: &Site, name: &InstanceName, spec: &InstanceSpec, launcher: Option<Launcher>) -> Self {
        let spec = spec.clone();
        Self::spawn(site, name, Progress::Preparing("it has not started".to_owned()), async move |reporter| {
            let Some(launcher) = launcher else { return reporter.say(Progress::Running(Vec::new())) };
            match launcher.run(&spec, &reporter).await {
                Ok(()) => {}
                // Nothing ran, so the log holds nothing.
                Err(error) if error.is::<std::io::Error>() => {
                    reporter.say(Progress::Ended(format!("{error:#}")))
                }
                Err(error) => reporter.end(&launcher.cgroup, &format!("{error:#}")),
            }
        })
    }

    pub fn adopt(site: &Site, name: &InstanceName, cgroup: Cgroup, processes: Vec<Process>) -> Self {
        let pids = processes.iter().map(|process| process.id).collect();
        Self::spawn(site, name, Progress::Running(pids), async move |reporter| {
            if !processes.is_empty() {
                let _ = select_all(processes.iter().map(|process| Box::pin(process.ended()))).await;
                reporter.end(&cgroup, "its process ended");
            }
        })
    }

    pub fn progress(&self) -> Progress {
        self.progress.borrow().clone()
    }
}

/// Starts programs inside one instance.
pub(super) struct Launcher {
    pub folder: PathBuf,
    pub cgroup: Cgroup,
    pub namespace: Namespace,
}

/// Placeholders with their values.
type Values = Vec<(String, String)>;

impl Launcher {
    /// Fails when a step does, or when a process ends.
    async fn run(&self, spec: &InstanceSpec, reporter: &Reporter) -> Result<()> {
        let lanes: Vec<Values> = spec
            .lanes
            .iter()
            .enumerate()
            .map(|(lane, step)| values(&reporter.name, lane, step, spec.work.wiring()))
            .collect();
        let mut children = match &spec.work {
            Work::Inspect(_) => {
                let mut command = process::helper(inspect::NAME, &self.folder);
                command.env_clear();
                vec![self.spawn(command, false, &inspect::CAPABILITIES).await?]
            }
            Work::Program(program) => self.start_program(program, &lanes, reporter).await?,
            _ => Vec::new(),
        };
        let pids = children.iter().filter_map(Child::id).collect();
        let becoming_ready = async {
            if let Work::Program(program @ Program { ready: Some(check), .. }) = &spec.work {
                reporter.say(Progress::Preparing("its `ready` command has not succeeded".to_owned()));
                for lane in &lanes {
                    while !self.spawn_line(program, check, lane).await?.wait().await?.success() {
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                }
            }
            reporter.say(Progress::Running(pids));
            anyhow::Ok(())
        };
        let ending = async {
            if children.is_empty() {
                return Ok(());
            }
            let (status, ..) = select_all(children.iter_mut().map(|child| Box::pin(child.wait()))).await;
            bail!("its process {}", fate(status?))
        };
        tokio::try_join!(becoming_ready, ending).map(drop)
    }

    async fn start_program(
        &self,
        program: &Program,
        lanes: &[Values],
        reporter: &Reporter,
    ) -> Result<Vec<Child>> {
        for lane in lanes {
            for line in &program.setup {
                reporter.say(Progress::Preparing(format!("its set-up command `{}` has not ended", line[0])));
                let status = self.spawn_line(program, line, lane).await?.wait().await?;
                if !status.success() {
                    bail!("its set-up command `{}` {}", line[0], fate(status));
                }
            }
        }
        let mut children = Vec::new();
        for lane in lanes {
            if let Some(line) = &program.command {
                children.push(self.spawn_line(program, line, lane).await?);
            }
        }
        Ok(children)
    }

    async fn spawn_line(&self, program: &Program, line: &CommandLine, lane: &Values) -> Result<Child> {
        let words: Vec<String> = line.iter().map(|word| fill(word, lane)).collect();
        let mut command = Command::new(&words[0]);
        // The daemon's environment may hold secrets, so only its search path is passed on.
        let path =
            std::env::var("PATH").map_or(SYSTEM_PATH.to_owned(), |path| format!("{path}:{SYSTEM_PATH}"));
        command.args(&words[1..]).env_clear().env("PATH", path);
        command.envs(lane.iter().map(|(name, value)| (format!("CHAINWEIR_{}", name.to_uppercase()), value)));
        self.spawn(command, program.user_namespace, &program.capabilities)
            .await
            .with_context(|| format!("cannot run `{}` on this node", words[0]))
    }

    async fn spawn(
        &self,
        mut command: Command,
        as_owner: bool,
        capabilities: &[impl AsRef<str>],
    ) -> Result<Child> {
        let mut kept = 0;
        for name in capabilities {
            kept |= caps::to_canonical(name.as_ref()).parse::<caps::Capability>()?.bitmask();
        }
        let output = Keeper::output(&self.folder)?;
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
        process::confine(&mut command, &self.cgroup, &self.namespace, as_owner, kept)?;
        // Spawning waits for the exec, and a child in a throttled cgroup may be long in getting there.
        Ok(tokio::task::spawn_blocking(move || command.spawn()).await??)
    }
}

fn fate(status: ExitStatus) -> String {
    use std::os::unix::process::ExitStatusExt;
    match (status.code(), status.signal().and_then(|number| nix::sys::signal::Signal::try_from(number).ok()))
    {
        (Some(code), _) => format!("exited with status {code}"),
        (None, Some(signal)) => format!("was killed by {signal}"),
        (None, None) => "was killed".to_owned(),
    }
}

fn values(instance: &InstanceName, lane: usize, step: &Step, wiring: Wiring) -> Values {
    let mut values: Values =
        [("instance", instance.to_string()), ("chain", step.chain.to_string()), ("lane", lane.to_string())]
            .map(|(name, value)| (name.to_owned(), value))
            .into();
    for side in Side::ALL {
        let port = lane_side(side);
        values.push((port.to_owned(), lane_port(lane, side)));
        for (family, suffix) in
            [(Family::V4, ""), (Family::V6, "6")].into_iter().filter(|_| wiring == Wiring::Routed)
        {
            let (address, gateway) = lane_addresses(family, lane, side);
            values.push((format!("{port}_address{suffix}"), address.addr().to_string()));
            values.push((format!("{port}_gateway{suffix}"), gateway.to_string()));
        }
    }
    values
}

/// Replaces placeholders. Other braces stay, and so does `${name}`, which is a shell's.
fn fill(word: &str, values: &Values) -> String {
    values.iter().fold(word.to_owned(), |word, (name, value)| {
        let (placeholder, shells) = (format!("{{{name}}}"), format!("${{{name}}}"));
        word.split(&shells).map(|part| part.replace(&placeholder, value)).collect::<Vec<_>>().join(&shells)
    })
}

#[cfg(test)]
mod tests {
    use chainweir_common::function::PLACEHOLDERS;

    use super::*;

    #[test]
    fn every_placeholder_that_the_configuration_allows_is_filled() {
        let step = Step { chain: "web".parse().unwrap(), index: 0 };
        let values = values(&"own-1".parse().unwrap(), 1, &step, Wiring::Routed);
        assert!(PLACEHOLDERS.iter().all(|name| !fill(&format!("{{{name}}}"), &values).contains('{')));
        assert_eq!(
            fill("{ {in}, {out} } ${in} {x} {out_gateway}", &values),
            "{ in1, out1 } ${in} {x} 198.19.240.13"
        );
    }
}
