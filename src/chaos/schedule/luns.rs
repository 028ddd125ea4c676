//! The moves that add, remove, renumber and resize LUNs.

use super::timeline::Schedule;
use crate::chaos::host_steps::map_path;
use crate::chaos::moves::LunMove;
use crate::chaos::spares::{SLOTS, Slot};
use crate::config::{HostId, LunId, NexusId};
use crate::control::{Change, LunAction, LunPaths, Switch, Verb};
use crate::scenario::{Claim, Disks, HostAction, SomeDisks};
use crate::units::Size;

const GROWTH: u64 = 64 << 20;

impl Schedule<'_> {
    pub(super) fn change_luns(&mut self, change: LunMove) -> bool {
        if self.spares.slots.len() < SLOTS || self.is_in_outage() {
            return false;
        }
        self.restore_unavailable();
        let is_mapped = |slot: usize| self.spares.slots[slot].is_mapped;
        match change {
            LunMove::Toggle { slot, .. }
            | LunMove::Move { slot }
            | LunMove::Replace { slot }
            | LunMove::Protect { slot }
                if !is_mapped(slot) =>
            {
                self.add_spare(slot)
            }
            LunMove::Toggle { slot, is_prepared } => {
                self.remove_spare(slot, is_prepared);
                true
            }
            LunMove::Move { slot } => {
                let other = (slot + 1) % SLOTS;
                if is_mapped(other) {
                    self.remove_spare(other, false);
                }
                self.remove_spare(slot, false);
                let slots = &mut self.spares.slots;
                (slots[slot].volume, slots[other].volume) =
                    (slots[other].volume, slots[slot].volume);
                self.add_spare(other)
            }
            LunMove::Replace { slot } => {
                self.remove_spare(slot, false);
                self.spares.slots[slot].volume = self.spares.new_volume();
                self.add_spare(slot)
            }
            LunMove::Protect { slot } => {
                let Slot { id, is_protected, .. } = &mut self.spares.slots[slot];
                *is_protected = !*is_protected;
                let (lun, state) = (*id, if *is_protected { Switch::On } else { Switch::Off });
                self.push(Verb::Lun(LunAction::Protect { lun, state, silent: false }));
                true
            }
            LunMove::Grow { at } => self.grow(at),
        }
    }

    /// A spare has the home and the owner of the first LUN, so that it has a path whenever that has.
    fn add_spare(&mut self, slot: usize) -> bool {
        let (home, owner) = (self.layout.luns[0].home, self.owners[0]);
        let Slot { id, volume, .. } = self.spares.slots[slot];
        self.spares.slots[slot] = Slot { id, volume, is_mapped: true, is_protected: false };
        self.push(Verb::Lun(LunAction::Add {
            lun: id,
            size: Some(Size(volume.size)),
            image: None,
            owner: (home.0 != 0).then(|| self.controller_name(home)),
            wwid: Some(volume.wwid()),
            allow_duplicate: false,
            write_cache: None,
            protection: None,
            read_only: false,
            paths: LunPaths::default(),
            silent: false,
        }));
        if owner != home {
            let change = Change { lun: Some(id), ..Change::default() };
            self.push(Verb::Failover { to: Some(self.controller_name(owner)), change });
        }
        self.removed.clone_from(&self.failed);
        if !self.options.during_scans {
            for nexus in self.working_nexuses() {
                self.steps.push(self.checks.has_disk(nexus, id));
            }
        }
        self.is_up(home)
    }

    /// `is_prepared` has each host let go of the LUN first, as an administrator should.
    fn remove_spare(&mut self, slot: usize, is_prepared: bool) {
        let (layout, id) = (self.layout, self.spares.slots[slot].id);
        let topology = &layout.topology;
        for host in layout.hosts().filter(|_| is_prepared) {
            let names = topology.controllers().map(|it| self.controller_name(it)).collect();
            let delete = HostAction::Disks(Disks::Delete(SomeDisks { lun: Some(id), names }));
            self.steps.push(layout.attempt(host, &format!("multipath -f {}", map_path(id))));
            self.steps.push(layout.on_host(host, delete));
        }
        self.spares.slots[slot].is_mapped = false;
        self.push(Verb::Lun(LunAction::Remove { lun: id, silent: false }));
        // Linux handles a removal and an addition at the same time, so they could swap.
        for host in layout.hosts() {
            let nexuses = self.working_nexuses().into_iter();
            let ports = nexuses.filter(|&it| topology.host_of(it) == host);
            let gone =
                |it: NexusId| Claim::Gone(topology.port_name(topology.port_of(it)).to_owned());
            let (claims, within) = (ports.map(gone).collect(), Some(self.options.recovery));
            self.steps.push(layout.expect_paths(host, id, claims, within));
        }
    }

    /// Grows a memory LUN. multipathd resizes a map only if all of its paths have the new size.
    fn grow(&mut self, at: usize) -> bool {
        let layout = self.layout;
        self.restore_maps();
        let (id, size, hosts): (LunId, _, Vec<HostId>) = match layout.luns.get(at) {
            Some(lun) => (lun.id, &mut self.sizes[at], lun.hosts.clone()),
            None => match &mut self.spares.slots[at - layout.luns.len()] {
                Slot { is_mapped: false, .. } => return false,
                slot => (slot.id, &mut slot.volume.size, layout.hosts().collect()),
            },
        };
        if *size == 0 || !self.failed.is_empty() {
            return false;
        }
        *size += GROWTH;
        let (size, map) = (*size, map_path(id));
        self.push(Verb::Lun(LunAction::Resize { lun: id, size: Size(size), silent: false }));
        let resize = format!(
            "multipathd resize map $(basename {map}) && test $(blockdev --getsize64 {map}) = {size}"
        );
        let within = Some(self.options.recovery);
        self.steps.extend(hosts.into_iter().map(|host| layout.guest(host, &resize, within)));
        true
    }
}
