//! Machines that chainweir steers to and watches, but neither starts nor stops.

use chainweir::lab::{CONTROLLER, Host, SERVER6};
use chainweir_common::plan::Phase;
use nix::sys::signal::Signal;

use crate::rig::*;

fn machine(rig: &Rig, name: &str, setup: &str) -> Host {
    let machine = Host::new().unwrap();
    rig.a().join(&format!("{name}-in"), &machine, "left").unwrap();
    rig.a().join(&format!("{name}-out"), &machine, "right").unwrap();
    machine.ip(setup).unwrap();
    machine
}

fn router(rig: &Rig) -> Host {
    let setup = "address add 198.18.5.2/24 dev left\naddress add 198.18.6.2/24 dev right\n\
                 route add 198.18.1.0/24 via 198.18.5.1\nroute add 198.18.2.0/24 via 198.18.6.1\n\
                 address add 2001:db8:5::2/64 dev left\naddress add 2001:db8:6::2/64 dev right\n\
                 route add 2001:db8:1::/64 via 2001:db8:5::1\nroute add 2001:db8:2::/64 via 2001:db8:6::1";
    let router = machine(rig, "vm", setup);
    router.set(&[("ipv4/ip_forward", "1"), ("ipv6/conf/all/forwarding", "1")]).unwrap();
    router
}

#[test]
fn the_example_steers_through_a_wire_and_a_router_watches_them_and_leaves_them_running() {
    let mut rig = Rig::new(1);
    let wire = machine(
        &rig,
        "ids",
        "link add wire up type bridge\nlink set left master wire\nlink set right master wire",
    );
    let (router, before) = (router(&rig), network_state(rig.a()));
    rig.up(&example("attached"));
    let mut connections = rig.connect(10);
    rig.wait_for("the flows", |status| {
        status.instances.iter().all(|one| one.flows == 10 && one.packets >= 30 && one.pid.is_none())
    })
    .unwrap();
    assert_refused(&rig.chainweir("a", CONTROLLER, &["scale", "router", "2"]), 2, &["is attached"]);

    wire.ip("link set wire down").unwrap();
    rig.wait_for("the wire to be bypassed", |status| status.functions[0].bypassed).unwrap();
    assert_eq!(connections.still_echoing(), 10);

    router.set(&[("ipv4/ip_forward", "0")]).unwrap();
    rig.wait_for("the router to fail", |status| in_phase(status, "router", Phase::Failed) == 1).unwrap();
    assert!(!rig.carries());
    router.set(&[("ipv4/ip_forward", "1")]).unwrap();
    wire.ip("link set wire up").unwrap();
    rig.settle().unwrap();
    assert_eq!(connections.still_echoing(), 10);

    assert!(rig.stop(CONTROLLER, Signal::SIGINT).unwrap().success());
    assert_eq!(network_state(rig.a()), before);
}

#[test]
fn a_machine_that_comes_late_carries_ipv6_and_is_measured_by_its_cgroup() {
    // Any cgroup will do that is the same in the cpu and the memory hierarchy, and the root always is.
    let table = r#"[[functions.vm.attached]]
        node = "a"
        cgroup = "/"
        in = { interface = "vm-in", address = ["198.18.5.2", "2001:db8:5::2"], gateway = ["198.18.5.1", "2001:db8:5::1"] }
        out = { interface = "vm-out", address = ["198.18.6.2", "2001:db8:6::2"], gateway = ["198.18.6.1", "2001:db8:6::1"] }"#;
    let mut rig = Rig::new(2);
    rig.launch(&chain(&["vm"], table)).unwrap();
    rig.wait_for("the failure", |status| {
        status.instances[0].failure.as_ref().is_some_and(|why| why.contains("no interface vm-"))
    })
    .unwrap();
    let router = router(&rig);
    rig.settle().unwrap();
    assert_eq!(rig.seen_from(SERVER6, 1), ["2001:db8:1::2".to_owned()].into());
    router.ip("link set left address 02:00:00:00:00:43").unwrap();
    eventually("its new MAC to be found", || rig.carries());
    assert!(!rig.events().contains("no probe gets"), "it took the whole start-up timeout");
    rig.wait_for("its use", |status| status.instances[0].cpu > Some(0.0)).unwrap();
}
