//! The columns of the command table.

use super::call::{Call, Handled};
use crate::array::fabric::{Fabric, Nexus};
use crate::array::lun::{Lun, Luns, Sharing};
use crate::config::Config;
use crate::scsi::alua::{AluaMode, GroupState};
use crate::scsi::block::Geometry;
use crate::scsi::cdb::{Cdb, bad_field};
use crate::scsi::opcodes::Supported;
use crate::scsi::protection::Protection;
use crate::scsi::sense::Sense;
use crate::scsi::vendor::VendorPages;

/// The access states that admit a command (T10/06-390r1 5.8.2.4, 5.8.2.5). Each value includes
/// those listed before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum States {
    Active,
    Standby,
    Unavailable,
    Transitioning,
}

impl States {
    pub fn admit(self, state: GroupState) -> bool {
        self >= match state {
            GroupState::Optimized | GroupState::NonOptimized | GroupState::LbaDependent => {
                Self::Active
            }
            GroupState::Standby => Self::Standby,
            GroupState::Unavailable => Self::Unavailable,
            GroupState::Transitioning => Self::Transitioning,
        }
    }
}

/// How fault rules, counters and a stopped unit treat a command.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Read,
    Write,
    /// Needs the unit started, but is not counted as I/O.
    Medium,
    Other,
    /// Runs despite a pending unit attention, and on a LUN that does not exist.
    Discovery,
}

/// Where a command names the blocks that it works on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Blocks {
    None,
    InCdb,
    /// In the CDB, where a count of zero means "to the end".
    ToEnd,
    /// As `ToEnd`, for a flush. Hosts flush the whole cache with a count of zero, which `--lba`
    /// matches only in a rule that has `--op`.
    ToFlush,
    /// In an UNMAP parameter list. `--op write` matches such a command, since it changes data.
    ToUnmap,
}

/// What a command returns in its data-in buffer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Returns {
    Nothing,
    Data,
    /// With EVPD, the page in byte 2 of the CDB.
    VpdPage,
    /// The mode or log page in the low six bits of byte 2.
    Page,
}

/// A command's handler, by the parts of the array that it is given.
#[derive(Debug, Clone, Copy)]
pub enum Handler {
    /// No state at all.
    Stateless(fn(&mut Call<'_>) -> Handled),
    /// The sender's nexus.
    OnNexus(fn(&mut Nexus, &mut Call<'_>) -> Handled),
    /// The addressed LUN, which is known to exist.
    OnLun(fn(&mut Lun, &mut Call<'_>) -> Handled),
    /// Every LUN, and the fabric to read.
    OnLuns(fn(&mut Luns, &Fabric, &mut Call<'_>) -> Handled),
    /// Every LUN, and the fabric to change.
    OnPorts(fn(&mut Luns, &mut Fabric, &mut Call<'_>) -> Handled),
}

/// The setting without which a command is not offered.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Needs {
    Nothing,
    Alua,
    ExplicitAlua,
    Pathing,
    /// The LUN has type 2 protection.
    Type2,
    /// The LUN has segments.
    Referrals,
    Ontap,
}

#[derive(Debug)]
pub struct Row {
    pub name: &'static str,
    /// The operation code, then a mask of the bits that may be set. No mask has NACA, as ACA
    /// is not offered.
    usage: &'static [u8],
    /// The bits of a whole [`Cdb`] that `usage` forbids.
    forbidden: u128,
    pub service_action: Option<u8>,
    pub states: States,
    pub sharing: Sharing,
    pub class: Class,
    needs: Needs,
    handler: Handler,
    pub blocks: Blocks,
    /// The position of IMMED in byte 1 of the CDB.
    immed_bit: Option<u8>,
    /// A READ or WRITE, whose work is in proportion to its buffer and which aborts no command.
    pub is_plain_io: bool,
    /// The REPORT LUNS well-known LUN accepts the command.
    pub on_well_known_lun: bool,
    /// A short word for the command in `--op`, beside those that come from its name.
    pub op_name: Option<&'static str>,
    pub returns: Returns,
    /// It writes all its blocks or none.
    pub is_atomic: bool,
    /// Byte 1 of the CDB has a protection field, for a LUN with protection information.
    has_protect: bool,
}

pub const fn row(
    name: &'static str,
    usage: &'static [u8],
    states: States,
    sharing: Sharing,
    class: Class,
    handler: Handler,
) -> Row {
    assert!(
        !matches!((class, handler), (Class::Discovery, Handler::OnLun(_))),
        "a discovery command also runs where there is no `Lun`"
    );
    let mut forbidden = [0; 16];
    let mut at = 1;
    // Every bit of the second half of a 32-byte CDB is used.
    while at < usage.len() && at < 16 {
        forbidden[at] = !usage[at];
        at += 1;
    }
    Row {
        name,
        usage,
        forbidden: u128::from_be_bytes(forbidden),
        service_action: None,
        states,
        sharing,
        class,
        needs: Needs::Nothing,
        handler,
        blocks: if matches!(class, Class::Read | Class::Write) {
            Blocks::InCdb
        } else {
            Blocks::None
        },
        immed_bit: None,
        is_plain_io: false,
        on_well_known_lun: matches!(class, Class::Discovery),
        op_name: None,
        returns: if matches!(class, Class::Read) { Returns::Data } else { Returns::Nothing },
        is_atomic: false,
        has_protect: false,
    }
}

impl Row {
    pub const fn action(self, action: u8) -> Self {
        Self { service_action: Some(action), ..self }
    }

    pub const fn needs(self, needs: Needs) -> Self {
        Self { needs, ..self }
    }

    pub const fn blocks(self, blocks: Blocks) -> Self {
        Self { blocks, ..self }
    }

    pub const fn immed(self, bit: u8) -> Self {
        Self { immed_bit: Some(bit), ..self }
    }

    pub const fn plain_io(self) -> Self {
        Self { is_plain_io: true, ..self }
    }

    pub const fn well_known(self) -> Self {
        assert!(!matches!(self.handler, Handler::OnLun(_)), "the well-known LUN has no `Lun`");
        Self { on_well_known_lun: true, ..self }
    }

    pub const fn op(self, name: &'static str) -> Self {
        Self { op_name: Some(name), ..self }
    }

    pub const fn returns(self, returns: Returns) -> Self {
        Self { returns, ..self }
    }

    pub const fn atomic(self) -> Self {
        Self { is_atomic: true, ..self }
    }

    pub const fn protect(self) -> Self {
        Self { has_protect: true, ..self }
    }

    /// Whether the command changes a LUN's data.
    pub fn writes(&self) -> bool {
        self.class == Class::Write || self.blocks == Blocks::ToUnmap
    }

    pub fn has_pages(&self) -> bool {
        matches!(self.returns, Returns::VpdPage | Returns::Page)
    }

    /// The VPD, mode or log page that the CDB asks for.
    pub fn page(&self, cdb: &Cdb) -> Option<u8> {
        match self.returns {
            Returns::Nothing | Returns::Data => None,
            Returns::VpdPage => cdb.bit(1, 0).then(|| cdb.byte(2)),
            Returns::Page => Some(cdb.byte(2) & 0x3f),
        }
    }

    /// The words that choose the command in `--op`, such as `read-capacity` and `read-capacity-16`, or
    /// `prout` and `prout-register`.
    pub fn op_names(&self) -> Vec<String> {
        let word = |name: &str| name.replace([' ', '('], "-").replace(')', "").to_ascii_lowercase();
        let (name, action) = self.name.split_once(": ").unzip();
        let name = name.unwrap_or(self.name);
        let mut words = vec![word(name.split('(').next().unwrap_or(name)), word(name)];
        words.extend(self.op_name.map(str::to_owned));
        words.extend(self.op_name.zip(action).map(|(short, it)| format!("{short}-{}", word(it))));
        words.dedup();
        words
    }

    pub const fn opcode(&self) -> u8 {
        self.usage[0]
    }

    /// Whether the CDB asks for status before the command's work is done.
    pub fn is_immediate(&self, cdb: &Cdb) -> bool {
        self.immed_bit.is_some_and(|bit| cdb.bit(1, bit))
    }

    /// Calls the handler with the parts that it takes.
    pub fn run(&self, luns: &mut Luns, fabric: &mut Fabric, call: &mut Call<'_>) -> Handled {
        match self.handler {
            Handler::Stateless(handler) => handler(call),
            Handler::OnNexus(handler) => handler(&mut fabric[call.nexus], call),
            Handler::OnLun(handler) => handler(&mut luns[call.lun], call),
            Handler::OnLuns(handler) => handler(luns, fabric, call),
            Handler::OnPorts(handler) => handler(luns, fabric, call),
        }
    }

    /// `geometry` gives the LUN's, which few commands need.
    pub fn is_offered(&self, config: &Config, geometry: impl Fn() -> Option<Geometry>) -> bool {
        match self.needs {
            Needs::Nothing => true,
            Needs::Alua => config.alua != AluaMode::None,
            Needs::ExplicitAlua => config.alua.explicit(),
            Needs::Pathing => config.pathing_commands,
            Needs::Type2 => geometry().is_some_and(|it| it.protection == Protection::Type2),
            Needs::Referrals => geometry().is_some_and(|it| it.segments.is_some()),
            Needs::Ontap => config.product.pages == VendorPages::Ontap,
        }
    }

    /// Refuses a CDB that sets a reserved bit, or one for a feature that is not offered.
    pub fn check(&self, cdb: &Cdb, protection: impl Fn() -> Protection) -> Result<(), Sense> {
        let mut bits = u128::from_be_bytes(cdb.0) & self.forbidden;
        if bits != 0 {
            bits &= !(u128::from(self.protect_mask(protection())) << 112);
        }
        match bits {
            0 => Ok(()),
            bits => Err(bad_field(bits.leading_zeros() as usize / 8)),
        }
    }

    fn protect_mask(&self, protection: Protection) -> u8 {
        if self.has_protect && protection != Protection::None { 0xe0 } else { 0 }
    }

    pub fn supported(&self, protection: Protection) -> Supported {
        let mut usage = self.usage.to_vec();
        usage[1] |= self.protect_mask(protection);
        Supported { service_action: self.service_action, usage }
    }
}
