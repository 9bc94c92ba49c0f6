//! What happens to traffic when an instance dies or hangs, and when a node is emptied.

use chainweir::lab::{CONTROLLER, ECHO, SERVER};
use chainweir_common::plan::Phase;
use chainweir_controller::api::Status;
use nix::sys::signal::Signal;

use crate::rig::*;

/// A wire that cannot start again once the file `broken` exists.
fn fragile(more: &str) -> String {
    let command = "test ! -e LAB/broken && exec tcpbridge --intf1={in} --intf2={out}";
    format!("[functions.fragile]\nwiring = \"wire\"\ncommand = [\"sh\", \"-c\", \"{command}\"]\n{more}")
}

fn break_for_good(rig: &Rig, pid: u32) {
    std::fs::write(rig.path("broken"), "").unwrap();
    signal(pid, Signal::SIGKILL);
}

fn carries_many(rig: &Rig) -> bool {
    (0..40).all(|_| rig.carries())
}

#[test]
fn without_the_controller_a_node_steers_round_a_dead_instance_and_rebuilds_it() {
    let mut rig = Rig::new(1);
    let status = rig
        .start(&chain(&["firewall", "fragile", "nat"], &fragile("min = 2\n[functions.nat]\nmin = 3")))
        .unwrap();
    let mut connections = rig.connect(40);
    rig.stop(CONTROLLER, Signal::SIGKILL).unwrap();
    break_for_good(&rig, pid(&status, "fragile"));
    eventually("new flows to avoid it", || carries_many(&rig));
    assert_eq!(connections.still_echoing(), 40, "released flows keep their firewall and their NAT");

    std::fs::remove_file(rig.path("broken")).unwrap();
    eventually("it to be rebuilt", || rig.path("a/node/instances/fragile-1/record.json").exists());
    rig.run(CONTROLLER).unwrap();
    assert_ne!(pid(&rig.settle().unwrap(), "fragile"), pid(&status, "fragile"));
}

#[test]
fn other_nodes_follow_when_an_instance_dies_and_it_is_replaced_elsewhere() {
    let mut rig = Rig::new(2);
    let status = rig.start(&chain(&["fragile"], &fragile("min = 2"))).unwrap();
    let remote = instances(&status, "fragile").into_iter().find(|one| one.node.as_str() == "b").unwrap();
    let open: Vec<_> = (0..20).map(|_| udp(&rig.client, SERVER, ECHO)).collect();
    eventually("every flow to echo", || open.iter().all(|flow| echoes(flow, b"before")));
    break_for_good(&rig, remote.pid.unwrap());
    rig.wait_for("the failure", |status| in_phase(status, "fragile", Phase::Failed) == 1).unwrap();
    eventually("old and new flows to avoid it", || {
        open.iter().all(|flow| echoes(flow, b"after")) && carries_many(&rig)
    });

    eventually("a replacement", || rig.events().contains("fragile-3 starts on a"));
    std::fs::remove_file(rig.path("broken")).unwrap();
    assert_eq!(rig.settle().unwrap().instances.len(), 2);
    assert_says(&rig.events(), &["failed: its process was killed by SIGKILL"]);
}

#[test]
fn an_instance_that_is_alive_but_passes_nothing_is_found_and_replaced() {
    let rig = Rig::started(1, &chain(&["inspect"], ""));
    let hung = pid(&rig.status().unwrap(), "inspect");
    signal(hung, Signal::SIGSTOP);
    rig.wait_for("a new process", |status| {
        status.instances[0].state == Phase::Ready && status.instances[0].pid != Some(hung)
    })
    .unwrap();
    assert_says(&rig.events(), &["alive but passes nothing"]);
    assert!(!is_running(hung));
    assert_eq!(rig.connect(1).still_echoing(), 1);
}

#[test]
fn a_chain_fails_closed() {
    let mut rig = Rig::new(1);
    rig.a().set(&[("ipv4/ip_forward", "1")]).unwrap();
    let status = rig.start(&chain(&["fragile"], &fragile(""))).unwrap();
    let open = udp(&rig.client, SERVER, ECHO);
    eventually("an echo", || echoes(&open, b"before"));
    break_for_good(&rig, pid(&status, "fragile"));
    rig.wait_for("the failure", |status| status.instances[0].state == Phase::Failed).unwrap();
    assert!(!echoes(&open, b"after") && !rig.carries());

    // Even with the daemon and its hub gone.
    rig.stop("a", Signal::SIGKILL).unwrap();
    processes_in(&rig.path("a/node/hub")).into_iter().for_each(|keeper| signal(keeper, Signal::SIGKILL));
    eventually("the gates to go", || !rig.a().ip("link").unwrap().contains(": cw"));
    assert!(!rig.carries());
}

#[test]
fn a_function_that_may_be_bypassed_is_skipped_only_while_it_has_no_healthy_instance() {
    let mut rig = Rig::new(2);
    let status = rig
        .start(&chain(&["firewall", "fragile", "nat"], &fragile("on_failure = \"bypass\"\nnodes = \"b\"")))
        .unwrap();
    let bypassed = |status: &Status| status.functions.iter().any(|function| function.bypassed);
    let mut connections = rig.connect(10);
    assert!(!bypassed(&status) && status.instances.len() == 3);

    break_for_good(&rig, pid(&status, "fragile"));
    rig.wait_for("the bypass", bypassed).unwrap();
    connections.open(&rig.client, SERVER, 10).unwrap();
    assert_eq!(
        (connections.still_echoing(), rig.seen_from(SERVER, 1)),
        (20, ["198.18.9.1".to_owned()].into())
    );
    assert_says(&rig.events(), &["fragile has no healthy instance, so traffic bypasses it"]);

    std::fs::remove_file(rig.path("broken")).unwrap();
    assert!(!bypassed(&rig.settle().unwrap()));
    assert_eq!(connections.still_echoing(), 20);
    rig.wait_for("every flow to go through it again", |status| instances(status, "fragile")[0].flows == 20)
        .unwrap();
}

#[test]
fn a_drained_node_is_emptied_without_a_broken_connection_and_can_be_taken_back() {
    let more = "[functions.firewall]\nmin = 3\n[functions.inspect]\nmin = 3\nstateful = false";
    let rig = Rig::started(3, &chain(&["firewall", "inspect"], more));
    let on_c = |status: &Status| {
        status
            .instances
            .iter()
            .filter(|one| one.node.as_str() == "c")
            .map(|one| format!("{} {}", one.function, one.state))
            .collect::<Vec<_>>()
    };
    let mut connections = rig.connect(60);
    rig.order("drain c").unwrap();
    let status = rig
        .wait_for("only the stateful instance to be left", |status| on_c(status) == ["firewall draining"])
        .unwrap();
    assert_eq!(["firewall", "inspect"].map(|function| in_phase(&status, function, Phase::Ready)), [3, 3]);
    assert_eq!(connections.still_echoing(), 60);
    drop(connections);
    rig.wait_for("the node to be empty", |status| on_c(status).is_empty() && status.nodes[2].drained)
        .unwrap();

    rig.order("drain c --undo").unwrap();
    assert_eq!(on_c(&rig.scale("inspect", 4)), ["inspect ready"]);
    assert_eq!(rig.connect(30).still_echoing(), 30);
}

#[test]
fn draining_a_dead_node_moves_its_instances() {
    let mut rig =
        Rig::started(3, &chain(&["firewall", "nat"], "[functions.firewall]\nmin = 3\ndrain = \"1s\""));
    rig.stop("c", Signal::SIGKILL).unwrap();
    rig.nodes["c"].ip("link set under down").unwrap();
    rig.order("drain c").unwrap();
    rig.wait_for("its instances to move", |status| {
        status.instances.iter().all(|one| one.node.as_str() != "c" && one.state == Phase::Ready)
    })
    .unwrap();
    eventually("every new flow to avoid it", || carries_many(&rig));
}
