//! Users' own programs as functions.

use std::time::Duration;

use chainweir::lab::{CONTROLLER, ECHO, SERVER, SERVER6, WHO_AM_I};
use chainweir_common::plan::Phase;
use nix::sys::signal::Signal;

use crate::rig::*;

fn log(rig: &Rig, instance: &str) -> String {
    text(&rig.chainweir("a", CONTROLLER, &["logs", instance]).stdout)
}

fn own(table: &str) -> String {
    chain(&["own"], &format!("[functions.own]\n{table}"))
}

#[test]
fn the_examples_on_debians_software_carry_traffic() {
    let mut rig = Rig::new(1);
    rig.a().set(&[("ipv6/conf/all/forwarding", "1")]).unwrap();
    for name in ["nftables", "bridge", "tcpbridge"] {
        rig.up(&example(name));
        let mut connections = rig.connect(5);
        connections.open(&rig.client, SERVER6, 5).unwrap();
        assert_eq!(connections.still_echoing(), 10, "{name}");
        rig.wait_for("the flows to be counted", |status| status.instances[0].flows == 10).unwrap();
        if name == "nftables" {
            assert!(tcp(&rig.client, SERVER, WHO_AM_I, SILENCE).is_err());
        }
        assert!(rig.stop(CONTROLLER, Signal::SIGINT).unwrap().success());
    }
}

#[test]
fn a_program_gets_its_ports_and_its_words_as_they_were_written() {
    let table = r#"setup = [["printf", "%s\n", "{instance} {chain} {in} {out} {in_address} {out_gateway6}", "$(id); `id` *", "\u001b[2J"], ["env"], ["ls", "/sys/class/net"], ["ip", "-brief", "address"]]"#;
    let rig = Rig::started(2, &own(&format!("nodes = \"b\"\n{table}")));
    eventually("the log", || log(&rig, "own-1").contains("198.19.240.6/30"));
    let log = log(&rig, "own-1");
    assert_says(
        &log,
        &[
            "own-1 web in0 out0 198.19.240.2 2001:db8:ffff:1::1\n$(id); `id` *\n\\u{1b}[2J\n",
            "CHAINWEIR_OUT=out0\n",
            "in0\nlo\nout0\n",
        ],
    );
    assert!(!log.contains("CHAINWEIR_STATE_DIR"), "the daemon's environment is its own");
    assert_eq!(rig.status().unwrap().instances[0].pid, None);
}

#[test]
fn a_routed_function_may_rewrite_both_addresses() {
    let rules = "table ip t { chain d { type nat hook prerouting priority -100; ip daddr 198.18.2.99 dnat to 198.18.2.2; }; \
                 chain s { type nat hook postrouting priority 100; ip daddr 198.18.2.2 snat to 198.18.77.7; }; }";
    let rig = Rig::started(2, &own(&format!("setup = [[\"nft\", \"{rules}\"]]")));
    assert_eq!(rig.seen_from("198.18.2.99".parse().unwrap(), 3), ["198.18.77.7".to_owned()].into());
}

#[test]
fn a_program_has_few_capabilities_and_only_in_its_own_namespace() {
    let mut rig = Rig::new(1);
    // The attempt is aimed at the lab's own node, whose namespace this process keeps.
    let mut holder = rig.a().inside(|| std::process::Command::new("sleep").arg("60").spawn()).unwrap();
    let script = format!(
        "grep CapEff /proc/self/status; ip link add inside type veth && echo inside works; \
         ip link set inside netns {} || echo outside is refused; exec sleep 60",
        holder.id()
    );
    rig.start(&own(&format!("command = [\"sh\", \"-c\", \"{script}\"]\ncapabilities = [\"net_admin\"]")))
        .unwrap();
    eventually("the log", || log(&rig, "own-1").contains("outside is refused"));
    assert_says(&log(&rig, "own-1"), &["CapEff:\t0000000000001000", "inside works"]);
    holder.kill().unwrap();
    holder.wait().unwrap();
}

#[test]
fn no_flow_reaches_an_instance_before_its_check_passes() {
    let mut rig = Rig::new(1);
    let [first, second] = ["own-1", "own-2"].map(|name| rig.path(name));
    std::fs::write(first, "").unwrap();
    rig.start(&own(
        "command = [\"sleep\", \"60\"]\nready = [\"ls\", \"LAB/{instance}\"]\nstart_timeout = \"1m\"",
    ))
    .unwrap();
    rig.order("scale own 2").unwrap();
    eventually("the check to fail", || log(&rig, "own-2").contains("No such file"));
    let _early = rig.connect(40);
    let status = rig.wait_for("every flow on the first", |status| status.instances[0].flows == 40).unwrap();
    assert_eq!((status.instances[1].state, status.instances[1].packets), (Phase::Starting, 0));

    std::fs::write(second, "").unwrap();
    rig.settle().unwrap();
    let _connections = rig.connect(40);
    rig.wait_for("flows on the second", |status| status.instances[1].flows > 0).unwrap();
}

#[test]
fn a_flood_of_output_neither_blocks_a_program_nor_fills_the_disk_even_without_a_daemon() {
    let mut rig = Rig::new(1);
    let [go, done] = ["go", "done"].map(|name| rig.path(name));
    let script = format!(
        "until test -e {}; do sleep 0.05; done; seq 2000000; touch {}; exec sleep 60",
        go.display(),
        done.display()
    );
    rig.start(&own(&format!("command = [\"sh\", \"-c\", \"{script}\"]"))).unwrap();
    rig.stop("a", Signal::SIGKILL).unwrap();
    std::fs::write(go, "").unwrap();
    eventually("15 MB to be written", || done.exists());
    let size: u64 =
        rig.path("a/node/logs").read_dir().unwrap().map(|file| file.unwrap().metadata().unwrap().len()).sum();
    assert!(size <= 1 << 20, "{size}");
    rig.run("a").unwrap();
    eventually("the end of the log", || log(&rig, "own-1").ends_with("1999999\n2000000\n"));
}

#[test]
fn children_that_detach_end_with_their_instance() {
    let rig =
        Rig::started(1, &own("command = [\"sh\", \"-c\", \"(setsid sleep 60 & echo $!); exec sleep 60\"]"));
    eventually("the child's id", || log(&rig, "own-1").ends_with('\n'));
    let orphan = log(&rig, "own-1").trim().parse().unwrap();
    assert!(is_running(orphan));
    signal(pid(&rig.status().unwrap(), "own"), Signal::SIGKILL);
    eventually("the child to end", || !is_running(orphan));
}

#[test]
fn a_crash_loop_backs_off() {
    let mut rig = Rig::new(1);
    rig.launch(&own("wiring = \"wire\"\ncommand = [\"sh\", \"-c\", \"date +%s.%N; exit 3\"]")).unwrap();
    eventually("five starts", || log(&rig, "own-1").lines().count() >= 5);
    let starts: Vec<f64> = log(&rig, "own-1").lines().map(|line| line.parse().unwrap()).collect();
    for (pair, least) in starts.windows(2).zip([0.2, 0.4, 0.8, 1.6]) {
        assert!(pair[1] - pair[0] >= least, "{starts:?}");
    }
    assert_says(
        rig.status().unwrap().instances[0].failure.as_deref().unwrap(),
        &["exited with status 3", "chainweir logs own-1"],
    );
}

#[test]
fn each_way_of_failing_to_start_is_explained() {
    let functions = [
        ("absent", "command = [\"no-such-program\"]", "cannot run `no-such-program` on this node"),
        ("unset", "setup = [[\"false\"]]", "its set-up command `false` exited with status 1"),
        (
            "unready",
            "command = [\"sleep\", \"60\"]\nready = [\"false\"]\nstart_timeout = \"1s\"",
            "its `ready` command has not succeeded",
        ),
        (
            "deaf",
            "command = [\"sleep\", \"60\"]\nwiring = \"wire\"\nstart_timeout = \"1s\"",
            "set `probe = false`",
        ),
        (
            "greedy",
            "command = [\"dd\", \"if=/dev/zero\", \"of=/dev/null\", \"bs=64M\", \"count=1\"]\nmemory = \"16MiB\"",
            "out of memory",
        ),
    ];
    let mut rig = Rig::new(1);
    let tables: String =
        functions.iter().map(|(name, table, _)| format!("[functions.{name}]\n{table}\n")).collect();
    rig.launch(&chain(&functions.map(|(name, ..)| name), &tables)).unwrap();
    for (name, _, words) in functions {
        rig.wait_for(words, |status| {
            instances(status, name)[0].failure.as_ref().is_some_and(|why| why.contains(words))
        })
        .unwrap();
    }
}

#[test]
fn a_function_that_drops_probes_can_do_without_them() {
    let rules = "table ip t { chain c { type filter hook forward priority 0; meta l4proto udp drop; }; }";
    let rig = Rig::started(1, &own(&format!("setup = [[\"nft\", \"{rules}\"]]\nprobe = false")));
    tcp(&rig.client, SERVER, ECHO, Duration::from_secs(10)).unwrap();
    assert!(!rig.carries());
}
