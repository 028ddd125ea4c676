//! The built program, seen through its real sockets by a test front end.
//!
//! Expected bytes come from the T10 documents, SPC-4, SBC-3 and the virtio specification.
//! `docs/dev/standards.md` maps the documents to these tests.

#[path = "../common/mod.rs"]
mod common;
#[path = "../../src/bench/frontend/mod.rs"]
mod frontend;
mod harness;

mod atomic;
mod attentions;
mod bad_peers;
mod bad_tags;
mod bench;
mod block;
mod capture;
mod clearing;
mod copy;
mod copy_residue;
mod data_faults;
mod diagnostics;
mod docs;
mod durability;
mod escalation;
mod explicit;
mod faults;
mod flushing;
mod identity;
mod iscsi;
mod luns;
mod mapping;
mod memory_limits;
mod migration;
mod mode_pages;
mod observing;
mod ordering;
mod outages;
mod pathing;
mod protection;
mod provisioning;
mod referrals;
mod released;
mod reservations;
mod reserve_release;
mod restart;
mod serving;
mod slow_disks;
mod soak;
mod states;
mod tag_files;
mod task_management;
mod transitions;
mod transport;
mod vendors;
mod write_cache;

use std::time::Duration;

/// The limit on every wait. Only a failing test gets near it, however busy the machine is.
const PATIENCE: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_millis(2);
