//! Generated scenarios are fair to the host, as judged from the array's status: no step is refused,
//! no host is without a usable path for longer than `--max-outage`, and the array ends as it began.
//! That needs no guest, so the waits are added up and not slept.

use std::time::Duration;

use serde_json::Value;

use crate::support::Scratch;

const THREE_CONTROLLERS: &str = "hosts = ['h1', 'h2']\npassive = 'standby'
    controller = [{name = 'a', ports = ['a1']}, {name = 'b', ports = ['b1', 'b2']}, {name = 'c', ports = ['c1']}]
    lun = [{size = '1G'}, {size = '1G', owner = 'c'}, {size = '1G', owner = 'b', hosts = ['h2']}]";

/// The steps of a generated scenario with every duration set to zero, each with the wait that follows it.
fn instant_steps(scenario: &str) -> Vec<(String, Duration)> {
    let lines = scenario.lines().skip_while(|line| *line != "mark chaos");
    let mut steps: Vec<(String, Duration)> = Vec::new();
    for line in lines {
        let mut words: Vec<_> = line.split(' ').collect();
        if let Some(at) = words.iter().position(|word| *word == "--over") {
            words[at + 1] = "0s";
        }
        let step = match words[..] {
            ["sleep", time] => {
                steps.last_mut().unwrap().1 += humantime::parse_duration(time).unwrap();
                continue;
            }
            ["expect" | "guest" | "load", ..] => continue,
            ["unplug", nexus] => format!("link {nexus} down"),
            ["plug", nexus] => format!("link {nexus} up"),
            _ => words.join(" "),
        };
        steps.push((step, Duration::ZERO));
    }
    steps
}

fn has_paths(status: &Value) -> bool {
    let list = |value: &Value| value.as_array().unwrap().clone();
    let serves = |lun: &Value, nexus: &Value| {
        let port =
            list(&status["ports"]).into_iter().find(|it| it["name"] == nexus["port"]).unwrap();
        let state = &lun["states"][port["controller"].as_str().unwrap()];
        let can_activate = state == "standby" && status["alua"] == "explicit";
        nexus["link"] == true
            && port["online"] == true
            && (state == "optimized" || state == "non-optimized" || can_activate)
    };
    list(&status["luns"]).iter().all(|lun| {
        let reaches = |host: &Value| {
            list(&status["nexuses"]).iter().any(|it| it["host"] == *host && serves(lun, it))
        };
        list(&lun["hosts"]).iter().all(reaches)
    })
}

/// The longest time without a path in any of the seeds.
fn longest_outage(config: &str, options: &str) -> Duration {
    let scratch = Scratch::new();
    let _array = scratch.write("array.toml", config).serve("--config array.toml");
    let mut longest = Duration::ZERO;
    for seed in 1..=8 {
        let steps = instant_steps(
            &scratch.run(&format!("chaos --print --seed {seed} --steps 40 {options}"), 0).out,
        );
        let script: Vec<_> =
            steps.iter().map(|(step, _)| format!("{step}\nstatus --json\n")).collect();
        let output = scratch.write("s", &(script.concat() + "fault clear")).run("run s", 0).out;
        let parse =
            |text| serde_json::Deserializer::from_str(text).into_iter().next().unwrap().unwrap();
        let statuses: Vec<Value> = output.split("status --json").skip(1).map(parse).collect();
        let mut outage = Duration::ZERO;
        for (status, (_, wait)) in statuses.iter().zip(&steps) {
            outage = if has_paths(status) { Duration::ZERO } else { outage + *wait };
            longest = longest.max(outage);
        }
        let (first, last) = (&statuses[0], &statuses[steps.len() - 1]);
        assert_eq!(
            (&first["luns"], &first["ports"]),
            (&last["luns"], &last["ports"]),
            "seed {seed}"
        );
        assert!(last["nexuses"].as_array().unwrap().iter().all(|nexus| nexus["link"] == true));
    }
    longest
}

#[test]
fn outages_happen_and_never_pass_the_stated_time() {
    for config in
        ["", "passive = 'standby'", "alua = 'explicit'\npassive = 'standby'", THREE_CONTROLLERS]
    {
        let longest = longest_outage(config, "--max-outage 2s");
        assert!((1..=2000).contains(&longest.as_millis()), "{longest:?} with: {config}");
    }
}

#[test]
fn with_no_outage_allowed_a_path_always_remains() {
    assert_eq!(longest_outage(THREE_CONTROLLERS, "--max-outage 0s"), Duration::ZERO);
}
