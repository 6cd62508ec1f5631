//! The program as a user runs it.
#![cfg(test)]

use std::process::{Command, Output};

use serde_json::{Value, json};

const LINKS: &str = "a,a_port,b,b_port\ns1,2,s2,2\ns2,3,s3,2\n";
const FLOWS: &str = "id,path,in_port,out_port\nf1,s1 s2 s3,1,1\nf2,s3 s2,1,1\n";

/// Runs `cemon` in a folder that holds `links.csv` and `flows.csv`.
fn cemon(links: &str, flows: &str, arguments: &str) -> Output {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("links.csv"), links).unwrap();
    std::fs::write(folder.path().join("flows.csv"), flows).unwrap();
    Command::new(env!("CARGO_BIN_EXE_cemon")).current_dir(&folder).args(arguments.split_whitespace()).output().unwrap()
}

fn plan(links: &str, flows: &str, flags: &str) -> Value {
    let output = cemon(links, flows, &format!("plan --topology links.csv --flows flows.csv --json {flags}"));
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"))
}

#[test]
fn a_plan_lists_its_requests() {
    let request = json!({"switch": "s2", "controller": null, "filter": {}, "flows": ["f1", "f2"], "bytes": 392});
    assert_eq!(plan(LINKS, FLOWS, "--scheme mcps")["requests"], json!([request]));
    let request = json!({"switch": "s1", "controller": "s1", "filter": {"flow": "f1"}, "flows": ["f1"], "bytes": 296});
    assert_eq!(plan(LINKS, FLOWS, "--scheme per-flow --controller s1")["requests"][0], request);
}

#[test]
fn the_default_plan_comes_with_its_proof() {
    let plan = plan(LINKS, FLOWS, "");
    assert_eq!((&plan["bytes"], &plan["lower_bound"], &plan["proven"]), (&json!(392), &json!(392), &json!(true)));
}

#[test]
fn optimal_says_when_its_time_ran_out() {
    let folder = tempfile::tempdir().unwrap();
    let out = folder.path().display();
    assert!(cemon("", "", &format!("generate --flows 2000 --out {out}")).status.success());
    assert_eq!(cemon("", "", &format!("generate --out {out}")).status.code(), Some(2));
    let output = cemon(
        "",
        "",
        &format!(
            "plan --topology {out}/links.csv --flows {out}/flows.csv --scheme optimal --filters none --time-limit 50ms --json"
        ),
    );
    let plan: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(plan["lower_bound"].as_u64() < plan["bytes"].as_u64() && plan["proven"] == false);
    assert!(output.status.success() && String::from_utf8_lossy(&output.stderr).contains("unproven"));
}

#[test]
fn switches_are_printed_by_label_if_the_flows_name_them_so() {
    let gml = r#"graph [ node [ id 0 label "New York" ] node [ id 1 label "Chicago" ] edge [ source 0 target 1 ] ]"#;
    assert_eq!(plan(gml, "src,dst\nChicago,New York", "--scheme per-flow")["requests"][0]["switch"], "New York");
    assert_eq!(plan(gml, "path\n1 0", "--scheme per-flow")["requests"][0]["switch"], "0");
}

#[test]
fn bad_input_exits_with_2_and_says_where_and_why() {
    let plan = "plan --topology links.csv --flows flows.csv";
    for (links, flows, arguments, expected) in [
        (LINKS, "id,path\nf1,s1 s2\nf2,s1 s3", plan, "flows.csv:3: there is no link between \"s1\" and \"s3\""),
        ("a,b,b_port\ns1,s2,x", FLOWS, plan, "links.csv:2: column \"b_port\": \"x\" is not a port number"),
        (LINKS, FLOWS, "plan --topology none.csv --flows flows.csv", "none.csv: No such file"),
        (LINKS, FLOWS, &format!("{plan} --controller s9"), "there is no switch \"s9\""),
        ("a,b\ns1,s2\ns3,s4", "path\ns3", &format!("{plan} --controller s1"), "flows.csv:2: no controller can reach"),
        (LINKS, FLOWS, &format!("{plan} --scheme cheap"), "invalid value 'cheap'"),
        (LINKS, FLOWS, "run --topology links.csv", "links.csv:2: \"s1\" is not a datapath id"),
        (
            "mode = \"observer\"\ninterval = \"fast\"",
            FLOWS,
            "config check links.csv",
            "links.csv:2: invalid value \"fast\"",
        ),
        ("[switches.s1]", FLOWS, "run --config links.csv", "links.csv:1: \"s1\" is not a datapath id"),
        ("topology = \"flows.csv\"", FLOWS, "config check links.csv", "flows.csv:1: expected a header"),
        (
            "\nip,nw_dst=10.0.0.300 actions=drop",
            FLOWS,
            "plan --rules links.csv",
            "links.csv:2: \"10.0.0.300\" is neither",
        ),
        ("in_port=\"s1-eth1\" actions=drop", FLOWS, "plan --rules links.csv", "--no-names"),
        (
            "[[tasks]]\nselect.switch = 0x1\n\n[[tasks]]\ninterval = \"1ms\"",
            FLOWS,
            "config check links.csv",
            "links.csv:4: in this task, interval",
        ),
        ("[[tasks]]\n\ntunr = \"pt\"", FLOWS, "config check links.csv", "links.csv:3: unknown field `tunr`"),
        (LINKS, FLOWS, "simulate --trace links.csv", "links.csv: this is no pcap"),
        (LINKS, FLOWS, "simulate --topology links.csv --link s1 s3", "no link from \"s1\" to \"s3\""),
        (LINKS, FLOWS, "simulate --tuner pt:v=3", "\"v=3\""),
        (LINKS, FLOWS, "reproduce --out out --experiment 13", "from 1 to 12"),
        (LINKS, FLOWS, "run --connect tls:127.0.0.1:1", "needs a certificate"),
        (LINKS, FLOWS, "run --interval 0s", "from 10ms to 24h"),
        (LINKS, FLOWS, "run --idle-timeout 1500ms", "whole seconds"),
        (LINKS, FLOWS, "run --connect 127.0.0.1:6653", "expected tcp:HOST:PORT"),
        (LINKS, FLOWS, "run --data-dir links.csv", "--data-dir links.csv"),
    ] {
        let output = cemon(links, flows, arguments);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(2) && output.stdout.is_empty() && message.contains(expected),
            "{arguments}: {output:?}"
        );
    }
}

#[test]
fn an_address_in_use_exits_with_1() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let output = cemon(LINKS, FLOWS, &format!("run --http 127.0.0.1:0 --listen {}", taken.local_addr().unwrap()));
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot listen for switches on"));
}
