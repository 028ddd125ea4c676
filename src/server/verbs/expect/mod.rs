//! The effects of `expect`. Each expectation says what it saw, whether it holds or not.

mod event;
mod hits;
mod paths;
mod reservations;
mod verdict;

use self::verdict::Watch;
use crate::control::{Error, Expect, Observed};
use crate::server::session::Session;

pub fn check(session: &Session<'_>, expect: Expect) -> Result<Observed, Error> {
    let watch = Watch { session, window: expect.window(), expected: expect.describe() };
    match expect {
        Expect::Io { on, lun, within: _ } => paths::io(&watch, on, lun),
        Expect::Quiet { on, lun, duration: _ } => paths::quiet(&watch, on, lun),
        Expect::Nexus { nexus, state, within: _ } => paths::nexus(&watch, nexus, state),
        Expect::Gap { under, at } => paths::gap(&watch, under, at),
        Expect::Hits { id, at_least, within: _ } => {
            hits::check(&watch, id, at_least.map_or(1, Into::into))
        }
        Expect::Event { kind, on, within: _ } => event::check(&watch, kind, on),
        Expect::Keys { keys, lun, within: _ } => reservations::keys(&watch, keys, lun),
        Expect::Reservation { key, lun, within: _ } => reservations::holder(&watch, key, lun),
    }
}
