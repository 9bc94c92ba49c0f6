//! Each built-in function does its job, and each instance is confined and measured.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener};
use std::time::Duration;

use chainweir::lab::{ECHO, Load, SERVER, SERVER6, WHO_AM_I};

use crate::rig::*;

const CLIENT: [u8; 4] = [198, 18, 1, 2];

#[test]
fn the_firewall_follows_its_first_matching_rule_and_admits_replies() {
    let rules = r#"[functions.firewall]
        default = "deny"
        rules = [
            { action = "deny", match = { protocol = "tcp", ports = 13 } },
            { action = "allow", match = { ports = "1-100" } },
            { action = "allow", from = "exit", match = { protocol = "tcp", ports = [22, 2200] } },
        ]"#;
    let rig = Rig::started(1, &chain(&["firewall"], rules));
    let _listeners = [(&rig.client, 22), (&rig.client, 23), (&rig.server, 101)]
        .map(|(host, port)| host.inside(|| TcpListener::bind(("::", port))).unwrap());
    let long = Duration::from_secs(10);
    for (server, client) in [(SERVER, CLIENT.into()), (SERVER6, "2001:db8:1::2".parse().unwrap())] {
        tcp(&rig.client, server, ECHO, long).unwrap();
        tcp(&rig.server, client, 22, long).unwrap();
        for (from, to, port) in
            [(&rig.client, server, WHO_AM_I), (&rig.client, server, 101), (&rig.server, client, 23)]
        {
            assert_eq!(
                tcp(from, to, port, SILENCE).unwrap_err().kind(),
                std::io::ErrorKind::TimedOut,
                "{to} {port}"
            );
        }
    }
    rig.wait_for("the drops to be counted", |status| status.instances[0].drops >= 6).unwrap();
}

#[test]
fn by_default_the_firewall_lets_nothing_in_from_the_exit() {
    let rig = Rig::started(1, &chain(&["firewall"], ""));
    let client = listen_udp(&rig.client, SERVER, 5000);
    let server = udp(&rig.server, CLIENT.into(), 5000);
    server.send(b"unasked").unwrap();
    assert!(client.recv(&mut [0]).is_err());
    eventually("traffic from the entry", || rig.carries());
}

#[test]
fn each_nat_instance_gives_its_own_address() {
    let rig = Rig::started(2, &chain(&["nat"], "[functions.nat]\nmin = 2"));
    assert_eq!(rig.seen_from(SERVER, 40), ["198.18.9.1", "198.18.9.2"].map(String::from).into());
    assert_eq!(rig.seen_from(SERVER6, 40), ["2001:db8:9::1", "2001:db8:9::2"].map(String::from).into());
    let pool: IpAddr = "198.18.9.1".parse().unwrap();
    assert!(!echoes(&udp(&rig.server, pool, ECHO), b"inward"));
}

#[test]
fn limit_caps_the_rate() {
    let rig = Rig::started(1, &chain(&["limit"], "[functions.limit]\nrate = \"1Mbit\""));
    // Each packet has 284 bytes, so the cap is 440 a second, and its bucket holds a second's worth.
    let start = std::time::Instant::now();
    let load = Load::start(&rig, 2000.0);
    rig.wait_for("packets to be dropped", |status| status.instances[0].drops > 2500).unwrap();
    drop(load);
    let (delivered, allowed) = (rig.services.sunk() as f64, 440.2 * (start.elapsed().as_secs_f64() + 1.0));
    assert!((0.7 * allowed..=allowed).contains(&delivered), "{delivered} of {allowed}");
}

#[test]
fn inspect_counts_or_drops_packets_that_hold_a_signature() {
    let more = "[functions.inspect]\nsignatures = [\"suspicious\"]\n\
                [functions.block]\nbuiltin = \"inspect\"\nsignatures = [\"evil\", { hex = \"de ad\" }]\non_match = \"drop\"";
    let rig = Rig::started(1, &chain(&["block", "inspect"], more));
    for server in [SERVER, SERVER6] {
        let flow = udp(&rig.client, server, ECHO);
        eventually("clean traffic", || echoes(&flow, b"harmless"));
        assert!(!echoes(&flow, b"an evil payload") && !echoes(&flow, &[1, 0xde, 0xad, 2]));
    }
    let mut stream = tcp(&rig.client, SERVER, ECHO, Duration::from_secs(10)).unwrap();
    stream.write_all(b"suspicious").unwrap();
    stream.read_exact(&mut [0; 10]).unwrap();
    let counts =
        |status: &_, function| instances(status, function).iter().map(|one| (one.matches, one.drops)).next();
    rig.wait_for("the counts", |status| {
        counts(status, "block") == Some((4, 4)) && matches!(counts(status, "inspect"), Some((2.., 0)))
    })
    .unwrap();
}

#[test]
fn the_example_runs_and_status_keeps_its_contract() {
    let mut rig = Rig::new(1);
    rig.up(&example("one-node"));
    let _connections = rig.connect(5);
    let measured = rig
        .wait_for("measurements", |status| {
            status.instances.iter().all(|one| one.flows == 5 && one.packets == 15)
        })
        .unwrap();
    let host =
        rig.wait_for("the host", |status| status.nodes[0].host.is_some()).unwrap().nodes[0].host.unwrap();
    assert!(
        host.cores > 0
            && (1..host.memory_total).contains(&host.memory)
            && (20..host.pin_limit).contains(&host.pins),
        "{host:?}"
    );
    assert!(
        measured.instances.iter().all(|one| one.bytes > 15 * 54)
            && instances(&measured, "inspect")[0].memory > 0
    );

    let status: serde_json::Value = rig.ask("status").unwrap();
    assert_eq!(
        status["policy"],
        serde_json::json!({ "routing": "backpressure", "scaling": "threshold", "placement": "spread" })
    );
    let listed = status["instances"].as_array().unwrap().iter();
    let listed: Vec<_> = listed
        .map(|one| {
            format!(
                "{} {} {} {} {} {}",
                one["name"],
                one["function"],
                one["node"],
                one["state"],
                one["pid"].is_null(),
                one["packets"]
            )
        })
        .collect();
    let expected = [("firewall", true), ("inspect", false), ("nat", true)]
        .map(|(name, bare)| format!(r#""{name}-1" "{name}" "a" "ready" {bare} 15"#));
    assert_eq!(listed, expected);
    assert_says(
        &text(&rig.chainweir("a", "controller", &["status"]).stdout),
        &["inspect-1", "ready", "nat-1 100%", "connected"],
    );

    let inspect = pid(&measured, "inspect");
    assert_eq!(memory_limit(inspect), 64 << 20);
    assert!(cgroup_of(inspect, "memory").with_file_name("firewall-1").exists());
    assert_says(&std::fs::read_to_string(format!("/proc/{inspect}/net/dev")).unwrap(), &["in0:", "out0:"]);
    assert_says(
        &std::fs::read_to_string(format!("/proc/{inspect}/status")).unwrap(),
        &["CapPrm:\t0000000000000000"],
    );
}
