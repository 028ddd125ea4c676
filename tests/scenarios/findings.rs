//! The scenarios of docs/findings.md that no other test has. Each fails on Debian 13, and its cause is
//! shown by the same scenario passing without one line.

/// Each with the words of its failure, and the start of the lines that cause it. Debian 13 has older
/// faults that fail the last two even without their causes.
pub const FINDINGS: [(&str, &str, &[&str]); 9] = [
    ("lost-priority", "not so: a=optimized", &["fault add", "expect hits"]),
    ("unchecked-wwid", "a map mixes LUNs", &["fault add"]),
    ("unregistered-path", "lacks the key that others have", &["fault add"]),
    ("lost-identity", "whose WWID the kernel lacks", &["fault add"]),
    ("stranded-paths", "not so: a2=up", &["fault add"]),
    ("lost-flush", "expect data synced", &["fault add"]),
    ("key-stays", "--within 15s none", &["on-hit 1 restart"]),
    ("key-returns", "--within 15s none", &[]),
    ("fenced-last-path", "--within 15s 0xa1", &[]),
];

mod full {
    use super::FINDINGS;
    use crate::common::assert_mentions;
    use crate::parts::{Part, in_parts};
    use crate::support::Scratch;

    in_parts!(each_finding_shows_on_debian_13_and_goes_with_its_cause: part_1 part_2 part_3);
    fn each_finding_shows_on_debian_13_and_goes_with_its_cause(part: Part) {
        for (name, words, cause) in part.of(&FINDINGS) {
            let scratch = Scratch::new();
            assert_mentions(
                &scratch.run(&format!("run --vm --clock simulated {name}"), 1).err,
                &[words],
            );
            if !cause.is_empty() {
                let text = scratch.run(&format!("run --print {name}"), 0).out;
                let is_kept = |line: &&str| !cause.iter().any(|start| line.starts_with(start));
                let control = Vec::from_iter(text.lines().filter(is_kept)).join("\n");
                scratch.write("control", &control).run("run --vm --clock simulated control", 0);
            }
        }
    }
}
