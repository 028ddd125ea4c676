//! The named paths, path groups and assignments of one LUN (X3T9.2 pathing commands, 1991).

use std::collections::{BTreeMap, BTreeSet};

use crate::array::types::Outcome;
use crate::config::NexusId;
use crate::scsi::cdb::bad_parameter;
use crate::scsi::pathing::{Control, Grouping, Icid, PathStatus};
use crate::scsi::sense::{Asc, Sense};

const WRONG_ORDER: Sense = Sense::illegal(Asc::COMMAND_SEQUENCE_ERROR);
const WRONG_PASSWORD: Sense = Sense::illegal(Asc::NO_ACCESS_RIGHTS);

fn unknown_name() -> Sense {
    bad_parameter(0)
}

/// The pathing state of one LUN. A change is made on a copy, which is kept if it succeeds.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Pathing {
    names: BTreeMap<NexusId, Icid>,
    /// The named paths that are in the established group of their name.
    grouped: BTreeSet<NexusId>,
    assigned_groups: BTreeSet<Icid>,
    /// The paths that hold assignment. A member of an assigned group can lack it, and a member
    /// of another group hold it, since establishing a group alters no access (1.2.4).
    assigned_paths: BTreeSet<NexusId>,
    password: Option<Icid>,
    /// Paths whose next command counts as assigned.
    temporary: BTreeSet<NexusId>,
    /// The path whose present command is using its temporary assignment.
    using_temporary: Option<NexusId>,
}

impl Pathing {
    pub fn is_open(&self) -> bool {
        self.assigned_paths.is_empty()
    }

    fn group_of(&self, nexus: NexusId) -> Option<Icid> {
        self.grouped.contains(&nexus).then(|| self.names[&nexus])
    }

    pub fn members(&self, group: Icid) -> impl Iterator<Item = NexusId> {
        self.grouped.iter().copied().filter(move |nexus| self.names[nexus] == group)
    }

    /// The established groups, and whether each has assignment.
    pub fn groups(&self) -> BTreeMap<Icid, bool> {
        self.grouped
            .iter()
            .map(|nexus| self.names[nexus])
            .map(|name| (name, self.assigned_groups.contains(&name)))
            .collect()
    }

    fn is_established(&self, group: Icid) -> bool {
        self.members(group).next().is_some()
    }

    pub fn is_assigned(&self, nexus: NexusId) -> bool {
        self.assigned_paths.contains(&nexus)
    }

    /// Gives or takes the assignment of a group and all its members. Returns whether it had it.
    fn set_group_assigned(&mut self, group: Icid, assigned: bool) -> bool {
        let members: Vec<_> = self.members(group).collect();
        self.assigned_paths.retain(|path| !members.contains(path));
        let had = self.assigned_groups.remove(&group);
        if assigned {
            self.assigned_paths.extend(members);
            self.assigned_groups.insert(group);
        }
        had
    }

    /// Whether the present command on a path has the rights of assignment.
    fn has_assignment(&self, nexus: NexusId) -> bool {
        self.using_temporary == Some(nexus) || self.is_assigned(nexus)
    }

    /// Whether a command may pass. It uses up a temporary assignment.
    pub fn admit(&mut self, nexus: NexusId) -> bool {
        if self.is_open() {
            return true;
        }
        self.using_temporary = self.temporary.remove(&nexus).then_some(nexus);
        self.has_assignment(nexus)
    }

    /// As [`Self::admit`], for a command that has been admitted before.
    pub fn would_admit(&self, nexus: NexusId) -> bool {
        self.is_open() || self.has_assignment(nexus)
    }

    pub fn end_temporary(&mut self, ended: impl Fn(NexusId) -> bool) {
        self.temporary.retain(|&nexus| !ended(nexus));
    }

    /// Forgets a path's name, group and assignment, because its host has a new identity.
    pub fn forget(&mut self, nexus: NexusId) {
        self.grouped.remove(&nexus);
        self.names.remove(&nexus);
        self.assigned_paths.remove(&nexus);
        self.drop_stale();
    }

    /// Ends the assignment of groups that have no assigned member left, and the password of a
    /// LUN that is open to all.
    pub fn drop_stale(&mut self) {
        let held: Vec<_> =
            self.assigned_paths.iter().filter_map(|&path| self.group_of(path)).collect();
        self.assigned_groups.retain(|group| held.contains(group));
        if self.is_open() {
            (self.password, self.using_temporary) = (None, None);
            self.temporary.clear();
        }
    }

    fn regroup(&mut self, nexus: NexusId, name: Icid, grouping: Grouping) -> Result<(), Sense> {
        let own = self.names.get(&nexus).copied();
        match grouping {
            Grouping::None => {}
            Grouping::Establish => {
                let ungrouped = self
                    .names
                    .iter()
                    .filter(|&(path, known)| *known == name && !self.grouped.contains(path));
                let paths: Vec<_> = ungrouped.map(|(&path, _)| path).collect();
                if paths.is_empty() {
                    return Err(unknown_name());
                }
                self.grouped.extend(paths);
            }
            Grouping::Add | Grouping::Remove if own.is_none() => return Err(WRONG_ORDER),
            _ if !self.is_established(name) || own.is_some_and(|own| own != name) => {
                return Err(unknown_name());
            }
            Grouping::Add => {
                self.grouped.insert(nexus);
                if self.assigned_groups.contains(&name) {
                    self.assigned_paths.insert(nexus);
                } else {
                    self.assigned_paths.remove(&nexus);
                }
            }
            _ if !self.grouped.contains(&nexus) => return Err(WRONG_ORDER),
            Grouping::Remove => {
                self.grouped.remove(&nexus);
                self.assigned_paths.remove(&nexus);
            }
            Grouping::Disband => {
                self.set_group_assigned(name, false);
                self.grouped.retain(|path| self.names[path] != name);
            }
        }
        Ok(())
    }

    /// Checks that the sender has assignment, and that `name` is an established group other than
    /// its own.
    fn other_group(&self, nexus: NexusId, name: Icid) -> Result<Icid, Sense> {
        if !self.has_assignment(nexus) {
            return Err(WRONG_ORDER);
        }
        if !self.is_established(name) || self.group_of(nexus) == Some(name) {
            return Err(unknown_name());
        }
        Ok(name)
    }

    pub fn name_of(&self, nexus: NexusId) -> Option<Icid> {
        self.names.get(&nexus).copied()
    }

    /// `None` for a path that has no name on this LUN.
    pub fn status_of(&self, nexus: NexusId) -> Option<PathStatus> {
        let name = self.name_of(nexus)?;
        let grouped = self.grouped.contains(&nexus);
        Some(if grouped { PathStatus::Grouped(name) } else { PathStatus::Ungrouped(name) })
    }

    pub fn set_icid(
        &mut self,
        nexus: NexusId,
        name: Icid,
        name_path: bool,
        grouping: Grouping,
    ) -> Result<(), Outcome> {
        if name_path && self.names.insert(nexus, name).is_some() {
            return Err(WRONG_ORDER.into());
        }
        Ok(self.regroup(nexus, name, grouping)?)
    }

    /// Here and in `unassign`, `name` is that of another group, or `None` for the sender's own.
    pub fn assign(&mut self, nexus: NexusId, name: Option<Icid>) -> Result<(), Outcome> {
        match (name, self.group_of(nexus)) {
            (None, _) if !self.would_admit(nexus) => {
                return Err(Outcome::CONFLICT);
            }
            (None, Some(own)) => self.set_group_assigned(own, true),
            (None, None) => self.assigned_paths.insert(nexus),
            (Some(name), Some(_)) => self.set_group_assigned(self.other_group(nexus, name)?, true),
            // A path outside any group can gain assignment only for itself.
            (Some(_), None) => return Err(WRONG_ORDER.into()),
        };
        Ok(())
    }

    pub fn unassign(&mut self, nexus: NexusId, name: Option<Icid>) -> Result<(), Outcome> {
        let had_assignment = match name {
            _ if !self.has_assignment(nexus) => false,
            Some(name) => self.set_group_assigned(self.other_group(nexus, name)?, false),
            None => {
                self.assigned_paths.remove(&nexus)
                    | self.group_of(nexus).is_some_and(|own| self.set_group_assigned(own, false))
            }
        };
        if had_assignment { Ok(()) } else { Err(WRONG_ORDER.into()) }
    }

    pub fn control_access(
        &mut self,
        nexus: NexusId,
        control: Control,
        password: Icid,
    ) -> Result<(), Outcome> {
        let matches = self.password == Some(password);
        match control {
            Control::TemporaryAssignment if !matches => return Err(WRONG_PASSWORD.into()),
            Control::TemporaryAssignment => drop(self.temporary.insert(nexus)),
            // Only the right password takes the command past an assignment to others.
            Control::EstablishPassword if !self.would_admit(nexus) && !matches => {
                return Err(Outcome::CONFLICT);
            }
            _ if !self.has_assignment(nexus) => return Err(WRONG_ORDER.into()),
            _ if self.password.is_some() && !matches => return Err(WRONG_PASSWORD.into()),
            Control::EstablishPassword => self.password = Some(password),
            Control::GeneralUnassign => {
                self.assigned_groups.clear();
                self.assigned_paths.clear();
            }
        }
        Ok(())
    }
}
