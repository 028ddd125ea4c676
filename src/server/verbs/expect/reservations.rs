//! `expect keys` and `expect reservation`, judged from the array's status.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::verdict::{Watch, verdict};
use crate::config::LunId;
use crate::control::{Error, Key, LunStatus, Observed};
use crate::text::count;

pub fn keys(watch: &Watch<'_>, keys: Vec<Key>, lun: Option<LunId>) -> Result<Observed, Error> {
    let wanted: BTreeSet<_> = keys.into_iter().filter(|key| *key != Key::NONE).collect();
    on_each_lun(watch, lun, |lun| {
        let found = registered(lun);
        let seen = if found.is_empty() { "no keys".into() } else { Key::list(&found) };
        (found == wanted, seen)
    })
}

pub fn holder(watch: &Watch<'_>, key: Key, lun: Option<LunId>) -> Result<Observed, Error> {
    on_each_lun(watch, lun, |lun| match (&lun.reservation, &lun.reserved_by) {
        (Some(held), _) => match (&held.key, &held.holder) {
            (Some(holder), Some(nexus)) => (
                holder.parse() == Ok(key),
                format!("{} held by {holder} through {nexus}", held.kind),
            ),
            // With an all-registrants type, every registrant is a holder.
            _ => {
                let holders = registered(lun);
                (holders.contains(&key), format!("{} held by {}", held.kind, Key::list(&holders)))
            }
        },
        (None, Some(nexus)) => (false, format!("a RESERVE held by {nexus}")),
        (None, None) => (key == Key::NONE, "no reservation".into()),
    })
}

fn registered(lun: &LunStatus) -> BTreeSet<Key> {
    lun.registrations.iter().filter_map(|registration| registration.key.parse().ok()).collect()
}

/// Waits until `judge` holds for `only`, or for every LUN at once. It also says what it saw.
fn on_each_lun(
    watch: &Watch<'_>,
    only: Option<LunId>,
    judge: impl Fn(&LunStatus) -> (bool, String),
) -> Result<Observed, Error> {
    let mut seen = String::new();
    let held = watch.session.poll(watch.window.0, || {
        let mut luns = watch.session.call(move |engine| {
            only.map(|lun| engine.array.check_lun(lun)).transpose()?;
            Ok(engine.array.status(|_| PathBuf::new()).luns)
        })?;
        luns.retain(|lun| only.is_none_or(|id| id == lun.id));
        let wrong = luns.iter().find(|lun| !judge(lun).0);
        let shown = wrong.or(luns.first()).ok_or_else(|| Error::usage("the array has no LUN"))?;
        seen = format!("{} on LUN {}", judge(shown).1, shown.id);
        if wrong.is_none() && luns.len() > 1 {
            seen += &format!(", and as expected on {}", count(luns.len() - 1, "other LUN"));
        }
        Ok(wrong.is_none().then_some(()))
    })?;
    verdict(held.is_some(), &watch.expected, seen)
}
