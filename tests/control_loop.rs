//! The loop from telemetry to scaling and routing, under real load.

use std::process::{Command, Stdio};
use std::sync::PoisonError;
use std::time::Duration;

use chainweir::lab::Load;
use chainweir_common::plan::Phase;
use nix::sys::signal::Signal;

use crate::rig::*;

#[test]
fn inspect_grows_under_overload_and_shrinks_when_the_load_ends() {
    let mut rig = Rig::alone(1);
    let more = "[thresholds]\nwindow = \"1s\"\ncalm = \"1s\"\n[policy]\nscaling = \"off\"\n[functions.inspect]\ncpu = 0.1\nmax = 4\ndrain = \"1s\"";
    let file = rig.configure(&chain(&["firewall", "inspect", "nat"], more)).unwrap();
    rig.up(&file);
    let mut load = Load::start(&rig, 0.0);
    let before = load.saturate().delivered;
    load.set_rate(2.5 * before);
    let status = rig
        .wait_for("the overload to show", |status| instances(status, "inspect")[0].load > Some(1.5))
        .unwrap();
    let [inspect] = instances(&status, "inspect")[..] else { panic!("it grew with scaling off") };
    assert!(inspect.drops > 0 && inspect.cpu < Some(0.15), "{inspect:?}");
    rig.wait_for("a backlog", |status| instances(status, "inspect")[0].backlog > 0).unwrap();

    rig.order("policy set scaling=threshold").unwrap();
    rig.wait_for("inspect to grow", |status| in_phase(status, "inspect", Phase::Ready) >= 3).unwrap();
    let after = load.measure(Duration::from_secs(2)).delivered;
    assert!(after >= 1.5 * before, "{before:.0} packets/s before, and {after:.0} after");
    assert!(
        !rig.events().contains("from 1 to 2"),
        "it should go straight to the number needed:\n{}",
        rig.events()
    );

    drop(load);
    let status = rig.wait_for("inspect to shrink", |status| instances(status, "inspect").len() == 1).unwrap();
    assert_eq!(status.instances.len(), 3);
}

#[test]
fn backpressure_delivers_more_than_even_when_one_instance_is_slower() {
    let mut rig = Rig::alone(1);
    let status = rig
        .start(&chain(
            &["inspect"],
            "[policy]\nrouting = \"backpressure\"\nscaling = \"off\"\n[functions.inspect]\ncpu = 0.24",
        ))
        .unwrap();
    let mut load = Load::start(&rig, 0.0);
    let fast = load.saturate().delivered;
    let slow = cgroup_of(instances(&rig.scale("inspect", 2), "inspect")[1].pid.unwrap(), "cpu");
    assert_ne!(slow, cgroup_of(pid(&status, "inspect"), "cpu"));
    // A third of 0.24 cores, in the period of 20 ms.
    std::fs::write(
        slow.join(if slow.join("cpu.max").exists() { "cpu.max" } else { "cpu.cfs_quota_us" }),
        "1600",
    )
    .unwrap();

    // The machine's speed drifts, so the two policies take turns, and the joint capacity is measured anew for each pair.
    let mut gains = Vec::new();
    for _ in 0..3 {
        load.set_rate(3.0 * fast);
        load.measure(Duration::from_millis(400));
        let joint = load.measure(Duration::from_secs(1)).delivered;
        load.set_rate(joint);
        let [even, backpressure] = ["even", "backpressure"].map(|routing| {
            rig.order(&format!("policy set routing={routing}")).unwrap();
            load.measure(Duration::from_millis(700));
            load.measure(Duration::from_millis(1500)).delivered
        });
        gains.push(backpressure / even);
    }
    gains.sort_by(f64::total_cmp);
    println!("backpressure over even: {gains:.2?}");
    assert!(gains[1] >= 1.2, "{gains:?}");
}

#[test]
fn a_kernel_function_scales_by_its_packet_rate() {
    let rig = Rig::started(
        1,
        &chain(&["forward"], "[thresholds]\nwindow = \"500ms\"\n[functions.forward]\npacket_rate = 1000"),
    );
    let _load = Load::start(&rig, 2000.0);
    rig.wait_for("forward to grow", |status| in_phase(status, "forward", Phase::Ready) >= 3).unwrap();
    assert_says(&rig.events(), &["forward grows from 1 to", "hot is 90%"]);
}

fn demo(folder: &tempfile::TempDir) -> Command {
    let mut command = Command::new(PROGRAM);
    command
        .args(["demo", "--json"])
        .env("TMPDIR", folder.path())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

#[track_caller]
fn assert_nothing_left(folder: &tempfile::TempDir) {
    assert_eq!(processes_in(folder.path()), [0; 0]);
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[test]
fn the_demo_does_its_job_and_leaves_nothing() {
    let _turn = MACHINE.write().unwrap_or_else(PoisonError::into_inner);
    let folder = tempfile::tempdir().unwrap();
    let output = demo(&folder).output().unwrap();
    assert!(output.status.success(), "{}", text(&output.stderr));
    let result: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let number = |pointer| result.pointer(pointer).unwrap().as_u64().unwrap();
    assert_eq!(
        ["/instances/start", "/instances/end", "/connections/opened", "/connections/broken"].map(number),
        [1, 1, 50, 0]
    );
    assert!(number("/instances/peak") >= 3, "{result}");
    assert_says(&text(&output.stderr), &["offered", "inspect grows from 1", "inspect shrinks"]);
    assert_nothing_left(&folder);
}

#[test]
fn an_interrupted_demo_leaves_nothing() {
    let _turn = MACHINE.read().unwrap_or_else(PoisonError::into_inner);
    let folder = tempfile::tempdir().unwrap();
    let child = demo(&folder).spawn().unwrap();
    let is_inspect = |pid: &u32| {
        std::fs::read(format!("/proc/{pid}/cmdline")).is_ok_and(|line| line.starts_with(b"chainweir-inspect"))
    };
    eventually("inspect to run", || processes_in(folder.path()).iter().any(is_inspect));
    let cgroup = cgroup_of(processes_in(folder.path()).into_iter().find(is_inspect).unwrap(), "memory");
    signal(child.id(), Signal::SIGINT);
    let output = child.wait_with_output().unwrap();
    assert_refused(&output, 1, &["interrupted"]);
    assert!(serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap()["error"].is_string());
    assert_nothing_left(&folder);
    assert!(!cgroup.parent().unwrap().exists());
}
