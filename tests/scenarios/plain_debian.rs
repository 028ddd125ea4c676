//! Every bundled scenario has the same verdict on a plain Debian image as on the built-in guest,
//! and fails there for the same reason.

mod full {
    use crate::bad_hosts::FAILS_ON_LINUX;
    use crate::bundled::bundled_names;
    use crate::common::assert_mentions;
    use crate::findings::FINDINGS;
    use crate::parts::{Part, in_parts};
    use crate::support::{Scratch, plain_image};
    use crate::{data_faults, field_cases};

    /// Each different array costs a boot, so the scenarios are grouped by theirs.
    #[derive(PartialEq)]
    enum Array {
        Default,
        Preset,
        Own,
    }

    fn scenarios_on(wanted: Array) -> Vec<String> {
        let scratch = Scratch::new();
        let mut names = bundled_names();
        names.retain(|name| {
            let text = scratch.run(&format!("run --print {name}"), 0).out;
            let array = match (text.contains("\npreset "), text.contains("\nconfig")) {
                (true, _) => Array::Preset,
                (false, true) => Array::Own,
                (false, false) => Array::Default,
            };
            // A `vm` line names what the plain image lacks.
            array == wanted && !text.contains("\nvm ")
        });
        names
    }

    /// The words of a scenario's failure on the built-in Debian 13, where other tests check them.
    fn failure(name: &str) -> Option<&'static str> {
        let mut failures = FAILS_ON_LINUX.to_vec();
        failures.extend(data_faults::FAIL.map(|it| (it.0, it.2)));
        failures.extend(field_cases::CASES.iter().filter(|it| it.1[1]).map(|it| (it.0, it.2)));
        failures.extend(FINDINGS.map(|it| (it.0, it.1)));
        failures.into_iter().find(|it| it.0 == name).map(|it| it.1)
    }

    fn have_their_verdicts(names: &[String]) {
        let image = shlex::try_quote(plain_image()).unwrap();
        let failures: Vec<_> = names.iter().filter_map(|name| failure(name)).collect();
        // Under emulation, systemd takes minutes to boot the two guests of a cluster at once.
        let words = format!("run --share-boot {} --boot-timeout 10m -- {image}", names.join(" "));
        let output = Scratch::new().run(&words, i32::from(!failures.is_empty()));
        for name in names {
            let verdict = if failure(name).is_some() { "FAIL" } else { "PASS" };
            let line = format!("{verdict} {name} ");
            assert!(output.out.contains(&line), "no {line}in:\n{}{}", output.out, output.err);
        }
        assert_mentions(&output.err, &failures);
    }

    in_parts!(on_the_default_array: part_1 part_2 part_3 part_4);
    fn on_the_default_array(part: Part) {
        have_their_verdicts(part.of(&scenarios_on(Array::Default)));
    }

    #[test]
    fn on_a_cluster() {
        have_their_verdicts(&scenarios_on(Array::Preset));
    }

    in_parts!(on_an_array_of_their_own: part_1 part_2);
    fn on_an_array_of_their_own(part: Part) {
        have_their_verdicts(part.of(&scenarios_on(Array::Own)));
    }
}
