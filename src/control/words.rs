//! Writes a verb back as the words of a command line: the cause of an event, or a line of a
//! generated scenario.

use std::fmt::{self, Display};

use super::verb::{
    Change, Expect, Fault, FaultRule, LinkAction, LunAction, Outage, PortAction, Reset, Verb, Where,
};

#[derive(Default)]
struct Words(Vec<String>);

impl Words {
    fn word(&mut self, word: impl Display) -> &mut Self {
        self.0.push(word.to_string());
        self
    }

    /// A user's free text, as one word.
    fn quoted(&mut self, text: &str) -> &mut Self {
        let text = text.replace('\0', "");
        self.word(shlex::try_quote(&text).unwrap_or_default())
    }

    fn option(&mut self, name: &str, value: &Option<impl Display>) -> &mut Self {
        match value {
            Some(value) => self.word(name).word(value),
            None => self,
        }
    }

    fn flag(&mut self, name: &str, set: bool) -> &mut Self {
        if set { self.word(name) } else { self }
    }

    fn change(&mut self, change: &Change) -> &mut Self {
        self.option("--lun", &change.lun)
            .option("--over", &change.over)
            .option("--during", &change.during)
            .flag("--fail", change.fail)
            .flag("--silent", change.silent)
            .flag("--wait", change.wait)
    }

    fn at(&mut self, at: &Where) -> &mut Self {
        self.option("--on", &at.on).option("--lun", &at.lun)
    }

    fn outage(&mut self, outage: &Outage) -> &mut Self {
        self.option("--stall", &outage.stall).option("--remove-after", &outage.remove_after)
    }

    fn rule(&mut self, rule: &FaultRule) -> &mut Self {
        self.at(&rule.at)
            .option("--op", &rule.op)
            .option("--lba", &rule.lba)
            .option("--count", &rule.count)
            .option("--for", &rule.duration)
            .option("--chance", &rule.chance)
            .option("--seed", &rule.seed)
            .word(rule.effect)
    }

    fn lun(&mut self, action: &LunAction) -> &mut Self {
        match action {
            LunAction::Add { lun, size, image, owner, silent } => {
                self.word("add").word(lun).option("--size", size);
                if let Some(image) = image {
                    self.word("--image").quoted(&image.to_string_lossy());
                }
                self.option("--owner", owner).flag("--silent", *silent)
            }
            LunAction::Remove { lun, silent } => {
                self.word("remove").word(lun).flag("--silent", *silent)
            }
            LunAction::Resize { lun, size, silent } => {
                self.word("resize").word(lun).word(size).flag("--silent", *silent)
            }
        }
    }

    fn expect(&mut self, expect: &Expect) -> &mut Self {
        match expect {
            Expect::Io { on, lun, within } => {
                self.word("io --on").word(on).option("--lun", lun).option("--within", within)
            }
            Expect::Quiet { on, lun, duration } => {
                self.word("quiet --on").word(on).option("--lun", lun).word("--for").word(duration)
            }
            Expect::Nexus { nexus, state, within } => {
                self.word("nexus").word(nexus).word(state).option("--within", within)
            }
            Expect::Gap { under, at } => self.word("gap --under").word(under).at(at),
        }
    }

    fn verb(&mut self, verb: &Verb) -> &mut Self {
        match verb {
            Verb::State { controller, state, change } => {
                self.word("state").word(controller).word(state).change(change)
            }
            Verb::Failover { to, change } => {
                self.word("failover").option("--to", to).change(change)
            }
            Verb::Failback(change) => self.word("failback").change(change),
            Verb::NextStpg(change) => self.word("next-stpg").change(change),
            Verb::Prefer { controller, lun, off } => {
                self.word("prefer").word(controller).option("--lun", lun).flag("--off", *off)
            }
            Verb::Port { port, action } => match action {
                PortAction::Offline(outage) => {
                    self.word("port").word(port).word("offline").outage(outage)
                }
                PortAction::Remove => self.word("port").word(port).word("remove"),
                PortAction::Online => self.word("port").word(port).word("online"),
            },
            Verb::Link { nexus, action } => match action {
                LinkAction::Down(outage) => {
                    self.word("link").word(nexus).word("down").outage(outage)
                }
                LinkAction::Up => self.word("link").word(nexus).word("up"),
            },
            Verb::Controller { controller, action, over, wait } => self
                .word("controller")
                .word(controller)
                .word(action)
                .option("--over", over)
                .flag("--wait", *wait),
            Verb::Reset(Reset::Nexus { nexus, new_identity }) => {
                self.word("reset nexus").word(nexus).flag("--new-identity", *new_identity)
            }
            Verb::Reset(Reset::Lun { lun }) => self.word("reset lun").word(lun),
            Verb::Reset(Reset::Hard) => self.word("reset hard"),
            Verb::Reset(Reset::Power) => self.word("reset power"),
            Verb::Lun(action) => self.word("lun").lun(action),
            Verb::Fault(Fault::Add(rule)) => self.word("fault add").rule(rule),
            Verb::Fault(Fault::List { json }) => self.word("fault list").flag("--json", *json),
            Verb::Fault(Fault::Clear { id: Some(id) }) => self.word("fault clear").word(id),
            Verb::Fault(Fault::Clear { id: None }) => self.word("fault clear"),
            Verb::Attention { code, at } => self.word("attention").word(code).at(at),
            Verb::Lag { port, duration } => {
                self.word("lag").word(port).word("--for").word(duration)
            }
            Verb::Expect(expect) => self.word("expect").expect(expect),
            Verb::Mark { label: Some(label) } => {
                self.word("mark").flag("--", label.starts_with('-')).quoted(label)
            }
            Verb::Mark { label: None } => self.word("mark"),
            Verb::Trace { action } => self.word("trace").word(action),
            Verb::Status => self.word("status"),
            Verb::Sample => self.word("sample"),
            Verb::Events { .. } => self.word("events"),
        }
    }
}

impl Display for Verb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Words::default().verb(self).0.join(" "))
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::super::{decode_request, encode_request};
    use super::*;

    #[derive(Parser)]
    #[command(no_binary_name = true)]
    struct Line {
        #[command(subcommand)]
        verb: Verb,
    }

    #[test]
    fn every_verb_survives_words_and_json() {
        for line in [
            "state b standby --lun 1 --over 1.5s --during busy --fail --silent --wait",
            "failover --to b",
            "failback --lun 0",
            "next-stpg --over 2s --fail",
            "prefer a --lun 3 --off",
            "port a1 offline --stall 2s --remove-after 5s",
            "port a1 remove",
            "port a1 online",
            "link h1-a1 down --stall 500ms",
            "link h1-a1 up",
            "controller a down --over 2s --wait",
            "reset nexus h1-a1 --new-identity",
            "reset lun 2",
            "reset hard",
            "reset power",
            "lun add 1 --size 64M --owner b --silent",
            "lun add 1 --image 'a b'",
            "lun remove 1",
            "lun resize 0 2G",
            "fault add --on a1 --lun 0 --op 0x35 --lba 8..15 --count 2 --for 1s --chance 0.25 --seed 7 sense 03/11/00 --deferred",
            "fault add --op io status task-set-full",
            "fault add transport",
            "fault add delay 20ms",
            "fault add hold",
            "fault list",
            "fault clear 3",
            "attention 2A/09 --on h1",
            "lag b1 --for 3s",
            "expect io --on a --lun 0 --within 5s",
            "expect quiet --on b --for 1s",
            "expect nexus h1-a1 lost",
            "expect gap --under 10s --on h1",
            "mark 'two words'",
            "trace on",
        ] {
            let verb = Line::try_parse_from(shlex::split(line).unwrap())
                .unwrap_or_else(|e| panic!("{line}: {e}"))
                .verb;
            assert_eq!(verb.to_string(), line);
            assert_eq!(decode_request(encode_request(&verb).unwrap().as_bytes()).unwrap(), verb);
        }
    }
}
