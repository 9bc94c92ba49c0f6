//! `chainweir doctor` finds what is wrong with a host, and only that.

use crate::rig::*;

/// The exit status, and each finding that is not ok.
fn examine(rig: &Rig, node: &str, more: &[&str]) -> (i32, Vec<String>) {
    let file = rig.path("chainweir.toml");
    let output = rig.chainweir(
        node,
        "unused",
        &[&["doctor", "--json", "--config", file.to_str().unwrap()], more].concat(),
    );
    let examination: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let findings =
        examination["findings"].as_array().unwrap().iter().filter(|finding| finding["verdict"] != "ok");
    let line = |finding: &serde_json::Value| {
        ["verdict", "check", "detail"].map(|key| finding[key].as_str().unwrap()).join(" ")
    };
    (output.status.code().unwrap(), findings.map(line).collect())
}

#[test]
fn a_sound_host_has_no_findings_whether_or_not_its_peers_run() {
    let mut rig = Rig::new(2);
    rig.configure(&chain(&["nat"], "")).unwrap();
    rig.a().ip("link set under mtu 1550").unwrap();
    let before = network_state(rig.a());
    assert_eq!(examine(&rig, "a", &["--flows", "1000"]), (0, vec![]));
    assert_eq!(network_state(rig.a()), before);
    rig.start(&chain(&["nat"], "")).unwrap();
    assert_eq!(examine(&rig, "a", &["--flows", "1000"]), (0, vec![]));
}

#[test]
fn each_fault_is_found_with_its_cure() {
    let rig = Rig::new(3);
    let unnamed = "[chains.all]\nfrom = \"b:north\"\nto = \"b:east\"\nthrough = \"own\"\n[functions.own]\nsetup = [[\"no-such-program\"]]";
    rig.configure(&chain(&["own"], unnamed)).unwrap();
    let b = &rig.nodes["b"];
    b.set(&[("ipv4/conf/all/rp_filter", "1")]).unwrap();
    b.ip("address delete 2001:db8:2::1/64 dev east\naddress add 198.18.9.200/24 dev east").unwrap();
    nft(b, "table inet own { chain fwd0 { type filter hook forward priority 0; policy drop; }; }");
    nft(
        &rig.nodes["c"],
        "table inet own { chain in0 { type filter hook input priority 0; udp dport 4789 drop; }; }",
    );

    let (status, findings) = examine(&rig, "b", &["--flows", "1000000000"]);
    let expected: [&[&str]; 10] = [
        &["problem interfaces", "`north`"],
        &["problem functions", "`no-such-program`"],
        &["warning routes", "does not route 2001:db8:2::/64 by east"],
        &["warning routes", "pool of `nat` overlaps"],
        &["warning forwarding", "net.ipv6.conf.all.forwarding=1"],
        &["warning reverse path", "chain `web`", "rp_filter=0"],
        &["problem firewall", "insert rule inet own fwd0 iifname"],
        &["warning conntrack", "nf_conntrack_max=2000000000"],
        &["warning MTU", "to 1550"],
        &["problem peers", "of c (198.18.0.3) does not answer", "open the port"],
    ];
    assert_eq!((status, findings.len()), (1, 10), "{findings:#?}");
    findings.iter().zip(expected).for_each(|(finding, words)| assert_says(finding, words));
    assert_says(
        &examine(&rig, "a", &["--name", "c"]).1.join("\n"),
        &["198.18.0.3 is not an address of this host"],
    );
}
